"""A problem found by a check, with its fix."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Finding:
    kind: str  # a fixed name, for scripts
    text: str
    fix: str = ""
    fatal: bool = False  # estimation cannot work until it is fixed
    remedy: tuple[tuple[str, Any], ...] = ()  # the settings that `fix` names, with their values

    @staticmethod
    def mended_by(kind: str, text: str, **settings: Any) -> "Finding":
        assignments = " and ".join(f"{name}={str(value).lower()}" for name, value in settings.items())
        return Finding(kind, text, f"Set {assignments}.", True, tuple(settings.items()))

    def untried(self) -> "Finding":
        """Return what was seen, without the settings that no trial has confirmed."""
        return replace(self, fix="", remedy=()) if self.remedy else self

    def __str__(self) -> str:
        return f"{self.text} {self.fix}".strip()
