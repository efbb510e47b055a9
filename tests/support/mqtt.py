"""Watching a broker and publishing to it, as an outside program would."""

import json
from typing import NamedTuple

from feederflex.controller.endpoint import Endpoint
from feederflex.controller.link import Link
from tests.support.servers import wait_until


class Heard(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class Listener(Link):
    """Keeps all that it hears. Entering waits until it is subscribed; it outlives a broker's restart."""

    def __init__(self, broker, *subscriptions):
        self.heard = []
        endpoint = Endpoint.of(broker) if isinstance(broker, str) else broker
        super().__init__(
            endpoint, subscriptions or ["#"], lambda *message: self.heard.append(Heard(*message))
        )

    def __enter__(self):
        self.start()
        wait_until(lambda: self.connected, what=lambda: self.problem)
        return self

    def bodies(self, ending):
        """The JSON heard so far on topics with this ending."""
        return [json.loads(m.payload) for m in list(self.heard) if m.topic.endswith(ending) and m.payload]

    def next(self, ending, condition=lambda body: True, seconds=30.0):
        """The first such message from now on that meets the condition."""
        seen = len(self.bodies(ending))
        return wait_until(
            lambda: next(filter(condition, self.bodies(ending)[seen:]), None),
            seconds,
            lambda: f"{ending}; last heard {self.bodies(ending)[-1:]}",
        )

    def send(self, topic, body, retain=False):
        payload = (
            body if isinstance(body, bytes) else json.dumps(body, default=lambda t: t.isoformat()).encode()
        )
        wait_until(lambda: self.publish(topic, payload, retain=retain), what=lambda: self.problem)
