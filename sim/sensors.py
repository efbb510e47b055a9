"""The plant's meters: which there are, and what each truly reads."""

import math

import numpy as np

from ..controller.loop.meters import SOURCE, Meters, Site
from ..grid.arrays import Complexes, Floats
from ..grid.errors import InputError, Problem
from ..grid.network import GROUND, Branch
from ..study.study import Study
from .physics import Solution

_METERED_BRANCHES = 20


class Sensors:
    def __init__(self, study: Study) -> None:
        self._study = study
        meters = Meters(study)
        sites = {name: meters.site_of(name) for name in _meter_names(study)}
        if unplaced := [name for name, site in sites.items() if site is None]:
            cause = "is nowhere on the network, so it cannot be simulated; give its load, generator, bus or branch"
            raise InputError(Problem(str(study.path or ""), f'meter "{name}"', cause) for name in unplaced)
        self.sites: dict[str, Site] = {name: site for name, site in sites.items() if site}
        self._rows = np.unique(np.concatenate([site.rows for site in self.sites.values()]))
        self._own_rows = {name: np.searchsorted(self._rows, site.rows) for name, site in self.sites.items()}

    @property
    def meters_all_generation(self) -> bool:
        generators = np.flatnonzero(~self._study.profiles.is_load)
        metered = np.concatenate([site.elements for site in self.sites.values()])
        return len(generators) > 0 and bool(np.isin(generators, metered).all())

    def read(self, solution: Solution, power_kva: Complexes) -> dict[str, dict[str, float]]:
        """The fields of each meter's message, for one step at which the elements have `power_kva`."""
        v_pu: Floats = self._study.gauges.voltage.read(solution, self._rows)[0]
        readings = {}
        for name, site in self.sites.items():
            if name == SOURCE:
                kva = complex(solution.source_kw[0], solution.source_kvar[0])
            else:
                kva = sum((self._drawn_kva(solution, n, power_kva[n]) for n in site.elements), 0j)
            reading = {"p_kw": kva.real}
            if name == SOURCE or len(site.elements):
                reading["q_kvar"] = kva.imag
            if len(site.rows):
                reading["v_pu"] = float(v_pu[self._own_rows[name]].mean())
            if site.branch:
                reading["amps"] = self._amps(solution, site.branch)
            readings[name] = reading
        return readings

    def _drawn_kva(self, solution: Solution, number: int, nominal_kva: complex) -> complex:
        element = self._study.network.elements[number]
        model = element.model
        if model.zip_p[2] == 1 and model.zip_q[2] == 1:
            return complex(nominal_kva)
        ends_v = _node_v(solution, np.array(element.port))
        v_pu = np.abs(ends_v[:, 0] - ends_v[:, 1]) / element.base_v
        p_share, q_share = (np.polyval(shares, v_pu).mean() for shares in (model.zip_p, model.zip_q))
        return complex(nominal_kva.real * p_share, nominal_kva.imag * q_share)

    def _amps(self, solution: Solution, branch: Branch) -> float:
        amps = np.abs(branch.y_siemens @ _node_v(solution, branch.nodes))[
            : len(branch.nodes) // branch.terminals
        ]
        return float(amps.max()) / (math.sqrt(3) if self._study.network.balanced else 1)


def _node_v(solution: Solution, nodes: np.ndarray) -> Complexes:
    return np.where(nodes == GROUND, 0, solution.node_v[0, nodes])


def _meter_names(study: Study) -> list[str]:
    extent, network = study.settings.simulation.meters, study.network
    names = [SOURCE]
    if extent != "head":
        names += [entry.name for entry in study.settings.meters]
        named = {(entry.generator or "").lower() for entry in study.settings.meters}
        groups = [group for group in study.generator_groups if group.name.lower() not in named]
        names += [group.name for group in groups if extent == "all" or len(group.elements) == 1]
        for battery in study.batteries:
            names += [
                f"{battery.bus}.{phase}" for phase in ("a" if network.balanced else battery.phases or "")
            ]
    if extent == "all":
        names += [element.name for element in network.elements if element.kind == "load"]
        names += _most_loaded(study)
    return list(dict.fromkeys(names))


def _most_loaded(study: Study) -> list[str]:
    """With every load at its rating and no generation."""
    gauge = study.gauges.loading
    if not gauge.places:
        return []
    flow = study.powerflow.solve((study.network.rated_kva * study.profiles.is_load)[None])
    order = np.argsort(-np.nan_to_num(gauge.read(flow)[0]), kind="stable")
    return list(dict.fromkeys(gauge.places[row] for row in order))[:_METERED_BRANCHES]
