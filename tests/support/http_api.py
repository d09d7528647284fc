"""This module calls the HTTP API at the console's address, and receives the hub's webhooks."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.hubs import TOKEN
from tests.support.processes import free_port, wait_until
from tests.support.servers import http, unique_name


def auth_header(token=TOKEN):
    return {"Authorization": f"Bearer {token}"}


def post(hub, route, token=TOKEN, /, **request):
    """Send a request to a route, and return the HTTP response without checking it."""
    return http.post(f"{hub.console.url}/api/v1/{route}", json=request, headers=auth_header(token))


def call_api(hub, route, token=TOKEN, /, **request):
    """Call a route that must succeed, and return all the objects in its response."""
    response = post(hub, route, token, **request)
    results = [json.loads(line) for line in response.text.split("\n") if line]
    assert response.is_success and not (results and "error" in results[-1]), response.text
    return results


def call_single(hub, route, token=TOKEN, /, **request):
    """Call a route that must return exactly one object, and return that object."""
    (result,) = call_api(hub, route, token, **request)
    return result


def error_message(hub, route, /, **request):
    """Call a route that must fail with status 400, and return the error message."""
    response = post(hub, route, **request)
    assert response.status_code == 400, response.text
    return response.json()["error"]


def new_token(hub, role):
    """Create a token with this role, and return its name and its secret."""
    name = unique_name()
    return name, call_single(hub, "console/add-token", name=name, role=role)["token"]


def attention_items(hub, **fields):
    """Return the items under Needs attention that have these field values."""
    listed = call_single(hub, "console/overview")["attention"]
    return [each for each in listed if fields.items() <= each.items()]


def wait_for_attention(hub, **fields):
    """Wait for exactly one such item under Needs attention, and return it."""
    (found,) = wait_until(lambda: attention_items(hub, **fields))
    return found


def apply_remedy(hub, item, label):
    """Make the call behind a button of an attention item or of a timeline entry."""
    (remedy,) = (each for each in item["remedies"] if each["label"] == label)
    return call_api(hub, remedy["route"], **remedy["question"])


class WebhookReceiver(ThreadingHTTPServer):
    """This server records webhooks. It responds with each of `statuses` once, then with 204."""

    def __init__(self):
        self.requests, self.statuses = [], []
        super().__init__(("127.0.0.1", free_port()), _WebhookHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def about(self, uid):
        """Return the headers and body of each request that mentions the UID."""
        return [(headers, body) for headers, body in self.requests if uid.encode() in body]


class _WebhookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(self.server.statuses.pop(0) if self.server.statuses else 204)
        self.server.requests.append((dict(self.headers), body))
        self.end_headers()

    def log_message(self, *_):
        pass
