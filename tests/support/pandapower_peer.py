"""pandapower's answer for a net, in the terms of our results."""

import warnings

import pandapower

_BRANCH_RESULTS = ("res_line", "res_trafo", "res_trafo3w", "res_impedance")


def solved_by_pandapower(net):
    """Losses in kW, and the voltage in pu of each supplied bus, by name where all are unique, else index."""
    with warnings.catch_warnings(action="ignore"):
        pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    names = (
        net.bus.name if net.bus.name.notna().all() and net.bus.name.is_unique else net.bus.index.to_series()
    )
    v_pu = {str(names[index]).strip(): value for index, value in net.res_bus.vm_pu.dropna().items()}
    return sum(net[table].pl_mw.sum() for table in _BRANCH_RESULTS) * 1e3, v_pu
