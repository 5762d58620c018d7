"""Which subjects, sessions, tasks and files the user asked for."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hmt_bids.bids.text import read_json
from hmt_bids.core.errors import UsageError

#: An entity's accepted values: None accepts a name without the entity, and "*" one with any value.
Filter = dict[str, tuple[str | None, ...]]

_ENTITIES = (
    *("subject", "session", "task", "acquisition", "ceagent", "reconstruction", "direction"),
    *("run", "echo", "part", "chunk", "inv", "flip", "datatype", "suffix", "extension"),
)
_FILE_NAME_KEYS = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
}
#: fMRIPrep's other queries, so that one filter file serves both programs.
_UNUSED_QUERIES = ("fmap", "sbref", "flair", "t2w", "roi", "pet", "dwi", "asl")
_PYBIDS_QUERIES = {"Query.NONE": (None,), "Query.ANY": ("*",), "Query.REQUIRED": ("*",)}


@dataclass(frozen=True)
class Selection:
    """Labels are without prefix, and an empty tuple selects everything."""

    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    filters: dict[str, Filter] = field(default_factory=dict)  # under "bold" and "t1w"
    t1w_per_session: bool = False
    derivatives: tuple[Path, ...] = ()  # the folders to take brain masks from

    def takes_bold(self, entities: dict[str, str]) -> bool:
        flags: Filter = {"session": self.sessions or (None, "*"), "task": self.tasks or (None, "*")}
        return _matches(entities, flags) and _matches(entities, self.filters.get("bold", {}))

    def takes_name(self, name: str) -> bool:
        """Of a file in ``func``, for those who have no index of it."""
        stem, dot, extension = name.partition(".")
        *pairs, suffix = stem.split("_")
        entities = {
            _FILE_NAME_KEYS.get(key, key): value for key, _, value in (pair.partition("-") for pair in pairs)
        }
        return self.takes_bold(
            entities | {"datatype": "func", "suffix": suffix, "extension": dot + extension}
        )

    def takes_t1w(self, entities: dict[str, str]) -> bool:
        """Sessions and tasks do not count, so that every job for a subject chooses the same T1w."""
        return _matches(entities, self.filters.get("t1w", {}))


def read_filters(path: Path) -> dict[str, Filter]:
    """A filter file in fMRIPrep's format."""
    filters = {}
    for name, query in read_json(path).items():
        if name.lower() in _UNUSED_QUERIES:
            continue
        if name.lower() not in ("bold", "t1w") or not isinstance(query, dict):
            raise UsageError(
                f'{path}: "{name}" is not a query. Expected entities under "bold" or "t1w", '
                'as in {"t1w": {"session": "01"}}.'
            )
        filters[name.lower()] = {_entity(key, path): _accepted(value) for key, value in query.items()}
    return filters


def _entity(key: str, path: Path) -> str:
    entity = _FILE_NAME_KEYS.get(key, key)
    if entity not in _ENTITIES:
        raise UsageError(f'{path}: "{key}" is not an entity. Expected one of {", ".join(_ENTITIES)}.')
    return entity


def _accepted(value: Any) -> tuple[str | None, ...]:
    if isinstance(value, list):
        return tuple(one for item in value for one in _accepted(item))
    if value is None:
        return (None,)
    query = str(value).lstrip("<").partition(":")[0]  # fMRIPrep saves these as "<Query.NONE: 1>"
    return (None, "*") if query == "Query.OPTIONAL" else _PYBIDS_QUERIES.get(query, (str(value),))


def _matches(entities: dict[str, str], wanted: Filter) -> bool:
    def plain(name: str, value: str | None) -> str | None:
        return value.lstrip("0.") if value and name in ("run", "echo", "extension") else value

    return all(
        plain(name, entities.get(name)) in [plain(name, value) for value in accepted]
        or (name in entities and "*" in accepted)
        for name, accepted in wanted.items()
    )
