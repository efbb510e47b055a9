"""Best-first branch and bound over cone programmes."""

import heapq
import itertools
import math
from collections.abc import Callable

from ...workers import Workers
from .choices import WHOLE, Choices, Node
from .programme import Answer, Programme

GUESS_EVERY = 6


class Tree:
    """After `run`: `best` is the cheapest allowed answer, and no answer costs less than `bound`."""

    def __init__(self, programme: Programme, workers: Workers, advance: Callable[[], None]) -> None:
        self._programme, self._workers, self._advance = programme, workers, advance
        self._choices = Choices(programme.task.study)
        self._open: list[tuple[float, int, Node, Answer]] = []
        self._order = itertools.count()
        self.solved: dict[Node, Answer | None] = {}
        self.allowed: list[Answer] = []

    @property
    def best(self) -> Answer | None:
        return min(self.allowed, key=lambda answer: answer.cost_per_day, default=None)

    @property
    def bound(self) -> float:
        least = [self._open[0][0]] if self._open else []
        return min([*least, *(answer.cost_per_day for answer in self.allowed)], default=math.inf)

    @property
    def gap_percent(self) -> float:
        cost = self.best.cost_per_day if self.best else math.inf
        return 100 * (cost - self.bound) / max(abs(cost), 1e-9) if self.best else math.inf

    def run(self, gap_percent: float, most_nodes: int) -> None:
        self._explore([Node(()), *self._choices.roots()])
        for turn in itertools.count():
            if not self._open or self.gap_percent <= gap_percent:
                return
            _, _, node, answer = self._open[0]
            if turn % GUESS_EVERY == 0:
                self._guess(node, answer)
            if len(self.solved) >= most_nodes or self._programme.task.seconds_left < 0:
                return
            if self.gap_percent > gap_percent:
                heapq.heappop(self._open)
                self._explore(self._choices.children(node, answer.sizes))

    def _explore(self, nodes: list[Node]) -> None:
        for node, answer in zip(nodes, self._solve(nodes), strict=True):
            if answer and self._choices.children(node, answer.sizes):
                heapq.heappush(self._open, (answer.cost_per_day, next(self._order), node, answer))

    def _guess(self, node: Node, relaxed: Answer) -> None:
        """An allowed answer near a relaxed one, so that there is something to prune against and to return."""
        sited = self._choices.sited(node, relaxed.sizes)
        [answer] = self._solve([sited])
        if answer and self._choices.children(sited, answer.sizes):
            # Up keeps the network's limits; where that breaks the budget, to the nearest, then down.
            for threshold in (WHOLE, 0.5, 1 - WHOLE):
                if any(self._solve([self._choices.rounded(sited, answer.sizes, threshold)])):
                    break

    def _solve(self, nodes: list[Node]) -> list[Answer | None]:
        new = [node for node in dict.fromkeys(nodes) if node not in self.solved]
        for node, answer in zip(new, self._workers.map(Programme.solve, self._programme, new), strict=True):
            self.solved[node] = answer
            if answer and not self._choices.children(node, answer.sizes):
                self.allowed.append(answer)
            self._advance()
        return [self.solved[node] for node in nodes]
