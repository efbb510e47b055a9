"""The SunSpec points we use, and how registers hold them. Offsets count from a model's ID register."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..driver import DeviceError

# Each type's layout, and the value that means "not implemented".
_TYPES: Mapping[str, tuple[str, float]] = {
    "int16": (">h", -0x8000),
    "uint16": (">H", 0xFFFF),
    "enum16": (">H", 0xFFFF),
    "bitfield16": (">H", 0xFFFF),
    "sunssf": (">h", -0x8000),
    "int32": (">i", -0x8000_0000),
    "uint32": (">I", 0xFFFF_FFFF),
    "float32": (">f", math.nan),
}


@dataclass(frozen=True)
class Point:
    """Its value is the number in its registers times ten to the power of the point named `scale`."""

    offset: int
    type: str
    scale: str | None = None

    @property
    def size(self) -> int:
        return struct.calcsize(_TYPES[self.type][0]) // 2


def _factors(**offsets: int) -> dict[str, Point]:
    return {name: Point(offset, "sunssf") for name, offset in offsets.items()}


_INTEGER_INVERTER = {
    "W": Point(14, "int16", "W_SF"),
    "VAr": Point(20, "int16", "VAr_SF"),
    "St": Point(38, "enum16"),
    **_factors(W_SF=15, VAr_SF=21),
}
_FLOAT_INVERTER = {"W": Point(22, "float32"), "VAr": Point(28, "float32"), "St": Point(48, "enum16")}

MODELS: Mapping[int, Mapping[str, Point]] = {
    **dict.fromkeys((101, 102, 103), _INTEGER_INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    124: {
        "WChaMax": Point(2, "uint16", "WChaMax_SF"),
        "StorCtl_Mod": Point(5, "bitfield16"),
        "ChaState": Point(8, "uint16", "ChaState_SF"),
        "ChaSt": Point(11, "enum16"),
        "OutWRte": Point(12, "int16", "InOutWRte_SF"),
        "InWRte": Point(13, "int16", "InOutWRte_SF"),
        "InOutWRte_RvrtTms": Point(15, "uint16"),
        "ChaGriSet": Point(17, "enum16"),
        **_factors(WChaMax_SF=18, ChaState_SF=22, InOutWRte_SF=25),
    },
    701: {
        "InvSt": Point(4, "enum16"),
        "ConnSt": Point(5, "enum16"),
        "W": Point(10, "int16", "W_SF"),
        "Var": Point(12, "int16", "Var_SF"),
        **_factors(W_SF=116, Var_SF=119),
    },
    702: {
        "WMaxRtg": Point(2, "uint16", "W_SF"),
        "VAMaxRtg": Point(7, "uint16", "VA_SF"),
        "VarMaxInjRtg": Point(8, "uint16", "Var_SF"),
        "VarMaxAbsRtg": Point(9, "uint16", "Var_SF"),
        "WChaRteMaxRtg": Point(10, "uint16", "W_SF"),
        "WDisChaRteMaxRtg": Point(11, "uint16", "W_SF"),
        "WMax": Point(26, "uint16", "W_SF"),
        "VAMax": Point(31, "uint16", "VA_SF"),
        "VarMaxInj": Point(32, "uint16", "Var_SF"),
        "VarMaxAbs": Point(33, "uint16", "Var_SF"),
        "WChaRteMax": Point(34, "uint16", "W_SF"),
        "WDisChaRteMax": Point(35, "uint16", "W_SF"),
        **_factors(W_SF=45, VA_SF=47, Var_SF=48),
    },
    704: {
        "WSetEna": Point(22, "enum16"),
        "WSetMod": Point(23, "enum16"),
        "WSet": Point(24, "int32", "WSet_SF"),
        "WSetRvrt": Point(26, "int32", "WSet_SF"),
        "WSetEnaRvrt": Point(30, "enum16"),
        "WSetRvrtTms": Point(31, "uint32"),
        "VarSetEna": Point(35, "enum16"),
        "VarSetMod": Point(36, "enum16"),
        "VarSet": Point(38, "int32", "VarSet_SF"),
        "VarSetRvrt": Point(40, "int32", "VarSet_SF"),
        "VarSetEnaRvrt": Point(44, "enum16"),
        "VarSetRvrtTms": Point(45, "uint32"),
        **_factors(WSet_SF=55, VarSet_SF=57),
    },
    713: {"SoC": Point(4, "uint16", "Pct_SF"), "Sta": Point(6, "enum16"), **_factors(Pct_SF=8)},
}


def span(model: int) -> int:
    """Registers from the ID to the last point we use."""
    return max(point.offset + point.size for point in MODELS[model].values())


@dataclass(frozen=True)
class Block:
    """A model's registers from one request, so that each value goes with its own scale factor."""

    model: int
    registers: Sequence[int]

    def __getitem__(self, name: str) -> float | None:
        """None if the point, or its scale factor, is not implemented."""
        number, unit = self._number(name), self.resolution(name)
        return None if number is None or unit is None else number * unit

    def needed(self, name: str) -> float:
        value = self[name]
        if value is None:
            raise DeviceError(f"it does not implement {name} of model {self.model}")
        return value

    def resolution(self, name: str) -> float | None:
        """What one count of the point is worth."""
        scale = MODELS[self.model][name].scale
        exponent = self._number(scale) if scale else 0
        return 10.0**exponent if exponent is not None and abs(exponent) <= 10 else None

    def encoded(self, name: str, value: float) -> list[int]:
        """The registers for a value, rounded towards zero so that no limit is passed."""
        point, unit = MODELS[self.model][name], self.resolution(name) if value else 1.0
        if unit is None:
            raise DeviceError(f"it gives no scale factor for {name} of model {self.model}")
        (layout, absent), number = _TYPES[point.type], math.trunc(round(value / unit, 6))
        if abs(number) >= abs(absent):
            raise DeviceError(f"{value:g} does not fit {name} of model {self.model}")
        return list(struct.unpack(f">{point.size}H", struct.pack(layout, number)))

    def _number(self, name: str) -> float | None:
        point = MODELS[self.model][name]
        words = self.registers[point.offset : point.offset + point.size]
        if len(words) < point.size:
            return None
        layout, absent = _TYPES[point.type]
        (number,) = struct.unpack(layout, struct.pack(f">{point.size}H", *words))
        return None if number == absent or not math.isfinite(number) else number
