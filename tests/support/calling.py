"""The API at the console's address, and a receiver of its webhooks."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.hubs import TOKEN
from tests.support.processes import free_port, wait_until
from tests.support.servers import http, unique_name


def bearing(token=TOKEN):
    return {"Authorization": f"Bearer {token}"}


def post(hub, route, token=TOKEN, /, **question):
    return http.post(f"{hub.console.url}/api/v1/{route}", json=question, headers=bearing(token))


def ask(hub, route, token=TOKEN, /, **question):
    response = post(hub, route, token, **question)
    answers = [json.loads(line) for line in response.text.split("\n") if line]
    assert response.is_success and not (answers and "error" in answers[-1]), response.text
    return answers


def one(hub, route, token=TOKEN, /, **question):
    (answer,) = ask(hub, route, token, **question)
    return answer


def complaint(hub, route, /, **question):
    response = post(hub, route, **question)
    assert response.status_code == 400, response.text
    return response.json()["error"]


def new_token(hub, role):
    name = unique_name()
    return name, one(hub, "console/add-token", name=name, role=role)["token"]


def attention(hub, **wanted):
    listed = one(hub, "console/overview")["attention"]
    return [each for each in listed if wanted.items() <= each.items()]


def trouble(hub, **wanted):
    """The one such item of the overview, once it is there."""
    (found,) = wait_until(lambda: attention(hub, **wanted))
    return found


def press(hub, item, label):
    """The button of an item of the overview, or of a moment of a timeline."""
    (remedy,) = (each for each in item["remedies"] if each["label"] == label)
    return ask(hub, remedy["route"], **remedy["question"])


class Receiver(ThreadingHTTPServer):
    """Takes webhooks. It answers with each of `statuses` once, and then with 204."""

    def __init__(self):
        self.requests, self.statuses = [], []
        super().__init__(("127.0.0.1", free_port()), _Hook)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def about(self, uid):
        return [(headers, body) for headers, body in self.requests if uid.encode() in body]


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(self.server.statuses.pop(0) if self.server.statuses else 204)
        self.server.requests.append((dict(self.headers), body))
        self.end_headers()

    def log_message(self, *_):
        pass
