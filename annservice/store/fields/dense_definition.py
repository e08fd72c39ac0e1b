"""What a dense field is created with: its index's settings, and what only collections have."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from annservice.core.declarations import checked, declared, refuse_others
from annservice.core.errors import Conflict, InvalidInput
from annservice.core.metrics import COSINE
from annservice.core.options import AUDIT_SHARE, CONFIGURE, CREATE, Settings
from annservice.core.scalars import shown
from annservice.model.embedding import DEFAULT_SOURCE, MODELS, Embed
from annservice.model.requests import VECTOR
from annservice.store.fields.encoder import encoders
from annservice.store.fields.projecting import check_projection, draw

_USUAL_AUDIT_SHARE: float = AUDIT_SHARE["audit_share"].default
_LATER_SETTINGS = ("dtype", "ladder", "on_disk")


def _given_audit_share(given: Mapping[str, Any], otherwise: float | None = None) -> float | None:
    return otherwise if given.get("audit_share") is None else checked(AUDIT_SHARE, given)["audit_share"]


@dataclass(frozen=True)
class Definition:
    """Vectors are written with `dim` values. With a projection, `settings.dim` is the projected one."""

    dim: int
    settings: Settings
    given_audit_share: float | None
    projection_kind: str | None
    projection_id: str | None
    options: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """As they were given to `of`. They are not stored."""
    embed: Embed | None = None

    @classmethod
    def named(cls, field: str, given: Mapping[str, Any]) -> "Definition":
        """That of a field, whose settings may include `embed`."""
        options = dict(given)
        if (asked := options.pop("embed", None)) is None:
            return cls.of(**options)
        embed = Embed.of(asked, DEFAULT_SOURCE if field == VECTOR else field)
        settled: dict[str, Any] = {"dim": MODELS[embed.model].dim, "metric": COSINE.name}
        for name, value in settled.items():
            if options.get(name) not in (None, value):
                raise InvalidInput(
                    f"{name} is {shown(options[name])}, but {embed.model} has {name}={value!r}. Leave {name} out."
                )
        return replace(cls.of(**options | settled), embed=embed)

    @classmethod
    def of(cls, dim: Any = None, metric: str = "l2", **options: Any) -> "Definition":
        refuse_others(options, CREATE)
        audit_share = _given_audit_share(options)
        given = {name: value for name, value in options.items() if name in declared(Settings)}
        if (projection := options.get("projection")) is None:
            settings = Settings.of(dim, metric, **given)
            return cls(settings.dim, settings, audit_share, None, None, options)
        dim = CREATE["dim"].kind.check("dim", dim)
        kind, projected_dim, projection_id = check_projection(projection, dim, Settings.of(1, metric).metric)
        return cls(
            dim, Settings.of(projected_dim, metric, **given), audit_share, kind, projection_id, options
        )

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Definition":
        # Format 1 stored the default as if it had been given.
        if (share := record.pop("audit_share", None)) not in (None, _USUAL_AUDIT_SHARE):
            record["given_audit_share"] = share
        record.setdefault("given_audit_share", None)
        record["embed"] = Embed(**embed) if (embed := record.get("embed")) else None
        return replace(cls(**record), settings=Settings.of(**record["settings"]))

    @property
    def audit_share(self) -> float:
        """Only an exact search can audit a proven one, and on disk that reads most of the vectors."""
        if self.given_audit_share is not None:
            return self.given_audit_share
        return 0.0 if self.settings.on_disk and self.settings.guarantee == "proven" else _USUAL_AUDIT_SHARE

    @property
    def projected_dim(self) -> int | None:
        return self.settings.dim if self.projection_kind else None

    def record(self) -> bytes:
        stored = {name: value for name, value in vars(self).items() if name != "options"}
        return json.dumps(
            stored | {"settings": self.settings.record(), "embed": self.public()["embed"]}
        ).encode()

    def first_records(self) -> dict[str, bytes]:
        """What a new field's store holds. This draws the projection."""
        if self.embed:
            encoders.check_allowed(self.embed.model)
        if self.projection_kind is None:
            return {"definition": self.record()}
        saved, id = draw(
            self.projection_kind, self.dim, self.settings.dim, self.settings.seed, self.projection_id
        )
        return {"definition": replace(self, projection_id=id).record(), "projection": saved}

    def configured(self, given: Mapping[str, Any]) -> "Definition":
        refuse_others(given, CONFIGURE)
        share = _given_audit_share(given, self.given_audit_share)
        return replace(self, settings=self.settings.configured(given), given_audit_share=share)

    def public(self) -> dict[str, Any]:
        """The settings as `info` shows them: all but the seed."""
        settings = {name: value for name, value in self.settings.record().items() if name != "seed"}
        projection = self.projection_kind and {"kind": self.projection_kind, "dim": self.settings.dim}
        own = {"dim": self.dim, "projection": projection, "audit_share": self.audit_share}
        return settings | own | {"embed": self.embed and self.embed._asdict()}

    def check_agrees(self, asked: "Definition", name: str) -> None:
        """The settings that the first release lacked count only where they are named."""
        embed = asked.embed or self.embed
        # With another metric, that is the conflict to report, and bits would refuse a dtype.
        if asked.settings.metric is self.settings.metric:
            unnamed = (each for each in _LATER_SETTINGS if asked.options.get(each) is None)
            options = {**asked.options, **{each: getattr(self.settings, each) for each in unnamed}}
            asked = Definition.of(asked.dim, asked.settings.metric.name, **options)
        present = self.public() | {"projection id": self.projection_id}
        wanted = replace(asked, embed=embed).public() | {
            "projection id": asked.projection_id or self.projection_id
        }
        for setting, value in wanted.items():
            if present[setting] != value:
                raise Conflict(
                    f"Collection {name!r} exists with {setting}={present[setting]!r}, not {value!r}. "
                    "Pass the same settings, choose another name, or drop it first."
                )
