"""Reading the dashboard's pages and sending their forms, as a browser would."""

import re
from html import unescape
from html.parser import HTMLParser


def text_of(reply):
    return " ".join(unescape(re.sub("<[^>]*>", " ", reply.text)).split())


def follow(client, page, label):
    """The page that the first link with this text leads to."""
    link = re.search(f'href="([^"#]*)[^>]*>{re.escape(label)}<', page.text)
    assert link, f"no link {label!r} in: {text_of(page)}"
    return client.get(unescape(link[1]))


def form_of(page, button, **typed):
    """The address and the fields that pressing the first such button would send."""
    forms = _Forms()
    forms.feed(page.text)
    assert button in forms.by_button, f"no button {button!r} in: {text_of(page)}"
    action, fields, own = forms.by_button[button]
    assert typed.keys() <= fields.keys()
    return action, {name: text for name, text in (fields | own | typed).items() if text is not None}


def press(client, page, button, **typed):
    action, fields = form_of(page, button, **typed)
    return client.post(action, data=fields)


class _Forms(HTMLParser):
    def __init__(self):
        super().__init__()
        self.by_button, self._button = {}, None

    def handle_starttag(self, tag, pairs):
        given = dict(pairs)
        if tag == "form":
            self._action, self._fields = given["action"], {}
        elif tag == "select":
            self._select = given["name"]
            self._fields[self._select] = ""
        elif tag == "option" and "selected" in given:
            self._fields[self._select] = given["value"]
        elif tag == "input":
            self._fields.setdefault(given["name"], None)
            if given.get("type") not in ("radio", "checkbox", "file") or "checked" in given:
                self._fields[given["name"]] = given.get("value", "")
        elif tag == "button":
            own = {given["name"]: given["value"]} if "name" in given else {}
            self._button = given.get("formaction", self._action), self._fields, own

    def handle_data(self, text):
        if self._button:
            self.by_button.setdefault(text, self._button)
            self._button = None
