"""Regular expressions from the settings, which run on values that devices choose.

Python's own engine can take exponential time on one unlucky value, which would stop the indexer.
RE2 always takes linear time. In return, it has no back-references and no look-around.
"""

import re

import re2

_REFERENCE = re.compile(r"\\(\d)")


class Pattern:
    """A compiled regular expression. Creating one raises `ValueError` if it is invalid."""

    def __init__(self, expression: str) -> None:
        self.expression = expression
        options = re2.Options()
        options.log_errors = False
        try:
            self._compiled = re2.compile(expression, options)
        except re2.error as error:
            problem = error.args[0]
            problem = problem.decode(errors="replace") if isinstance(problem, bytes) else problem
            raise ValueError(
                f"'{expression}' is not a valid regular expression ({problem}). "
                "Use the syntax of RE2, which has no look-around and no back-references"
            ) from None

    def is_found_in(self, text: str) -> bool:
        return self._compiled.search(_encodable(text)) is not None

    def extract(self, text: str) -> str:
        """Return the first group of the first match, or the whole match if there is no group."""
        match = self._compiled.search(_encodable(text))
        return (match[min(self._compiled.groups, 1)] or "") if match else ""

    def replace(self, text: str, template: str) -> str:
        r"""Replace every match. In `template`, \1 to \9 stand for the groups and \0 for the match.

        An empty match directly after another match is skipped, so that `.*` matches only once.
        """
        text = _encodable(text)
        pieces: list[str] = []
        end = 0
        # The library's own `sub` garbles a template that is not ASCII.
        for match in self._compiled.finditer(text):
            if pieces and match.end() == end:
                continue
            parts = _REFERENCE.split(template)
            parts[1::2] = [match[int(number)] or "" for number in parts[1::2]]
            pieces += [text[end : match.start()], *parts]
            end = match.end()
        return "".join(pieces) + text[end:]

    def check_template(self, template: str) -> None:
        """Raise `ValueError` if the template refers to a group that the expression lacks."""
        for number in _REFERENCE.findall(template):
            if int(number) > self._compiled.groups:
                raise ValueError(
                    f"'{self.expression}' has no group {number}. Put that part in parentheses"
                )


def _encodable(text: str) -> str:
    return text if text.isascii() else text.encode(errors="replace").decode()
