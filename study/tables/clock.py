"""Field types for zones, weekdays and windows of local time."""

import difflib
import re
import zoneinfo
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WINDOW = re.compile(r"\s*(\d{1,2})(?::([0-5]\d))?\s*[-–]\s*(\d{1,2})(?::([0-5]\d))?\s*")


def window_minutes(window: str) -> tuple[int, int]:
    """Start and end of `"22:00-06:00"` in minutes from midnight."""
    if found := _WINDOW.fullmatch(window):
        hour, minute, last_hour, last_minute = (int(part or 0) for part in found.groups())
        start, end = 60 * hour + minute, 60 * last_hour + last_minute
        if start == end:
            raise ValueError(f'"{window}" is empty; the whole day is "00:00-24:00"')
        if start < 1440 and end <= 1440:
            return start, end
    raise ValueError(f'"{window}" is not a span of local time such as "22:00-06:00"')


def _valid_window(window: str) -> str:
    window_minutes(window)
    return window


def _known_zone(name: str) -> str:
    if fixed := re.fullmatch(r"(?:UTC|GMT)? ?([+-]\d\d?)(?::?00)?", name, re.IGNORECASE):
        name = f"Etc/GMT{-int(fixed[1]):+d}"  # whose sign is the reverse of the usual one
    try:
        return zoneinfo.ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        known = {zone.casefold(): zone for zone in sorted(zoneinfo.available_timezones())}
    if name.casefold() in known:
        return known[name.casefold()]
    by_city = {folded.rpartition("/")[2]: zone for folded, zone in known.items()} | known
    nearest = difflib.get_close_matches(name.casefold(), by_city, n=1, cutoff=0.8)
    hint = f'did you mean "{by_city[nearest[0]]}"?' if nearest else 'write one such as "Europe/London"'
    raise ValueError(f'"{name}" is not a time zone; {hint}')


def _short_weekday(value: object) -> object:
    full = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
    return value.lower()[:3] if isinstance(value, str) and value.lower() in full + WEEKDAYS else value


Window = Annotated[str, AfterValidator(_valid_window)]
Zone = Annotated[str, AfterValidator(_known_zone)]
Weekday = Annotated[Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"], BeforeValidator(_short_weekday)]
