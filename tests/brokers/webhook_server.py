"""A webhook receiver that does what docs/brokers.md asks of one."""

import base64
import json
from collections import Counter

from standardwebhooks import Webhook, WebhookVerificationError

from tests.loopback import LoopbackServer

SECRET = "whsec_" + base64.b64encode(b"0123456789abcdef01234567").decode()


class WebhookReceiver(LoopbackServer):
    """Verifies with the Standard Webhooks library, and keeps `messages` by id, each once.

    `fail_before` and `fail_after` queue replies (a status, HANG or DROP) for the next requests,
    given instead of taking the message or after taking it. `on_accept(message)` runs in between.
    With a `clock`, timestamps are held to that clock instead of the real one.
    """

    def __init__(self, secret=SECRET, clock=None):
        super().__init__()
        self.secret, self.clock = secret, clock
        self.messages = {}
        self.fail_before, self.fail_after = [], []
        self.on_accept = lambda message: None

    @property
    def credentials(self):
        return {"url": f"{self.url}/orders", "secret": self.secret}

    @property
    def accepted(self):
        """How many distinct messages carried each client order id as a new order."""
        return Counter(
            order["client_order_id"]
            for message in self.messages.values()
            if message["type"] == "orders.submit"
            for order in message["data"]["orders"]
        )

    def answer(self, request):
        if self.fail_before:
            return self._reply(self.fail_before.pop(0))
        if not self._is_genuine(request):
            return 401, {}
        message = json.loads(request.body)
        if self.messages.setdefault(request.headers["webhook-id"], message) != message:
            return 409, {}
        self.on_accept(message)
        return self._reply(self.fail_after.pop(0) if self.fail_after else 200)

    def _reply(self, fault):
        return (fault, {}, {"location": f"{self.url}/moved"}) if isinstance(fault, int) else fault

    def _is_genuine(self, request):
        webhook, headers = Webhook(self.secret), request.headers
        if self.clock:
            expected = webhook.sign(headers["webhook-id"], self.clock(), request.body.decode())
            return expected in headers["webhook-signature"].split()
        try:
            webhook.verify(request.body, headers)
        except WebhookVerificationError:
            return False
        return True
