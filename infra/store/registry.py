"""Versions of a study's models: publishing them, and choosing the one in force."""

from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from typing import Any

from ...common.errors import GridmarginError, InputError
from .changes import ChangeLog, VersionChange, VersionStates, day_of, new_version_name, study_in
from .layout import study_folder
from .manifest import Manifest, sha256
from .objects import Store
from .records import BACKTEST_FORMAT, UnusableVersionError, parse_record

MANIFEST_FILE = "manifest.json"


def version_folder(study: str, version: str) -> str:
    return study_folder(study, "versions", version)


class Registry:
    """Publishes, loads, promotes and withdraws the versions in a store."""

    def __init__(self, store: Store) -> None:
        self.store = store

    def publish(self, fields: Mapping[str, Any], files: Mapping[str, bytes]) -> Manifest:
        """Stores a new version, which is not yet in force. Readers see it only once it is whole.

        `fields` are the manifest's fields, except `version`, `created` and `files`.
        """
        generated = {
            "version": new_version_name(day_of(str(fields["operating_day"]))),
            "created": datetime.now(UTC),
            "files": {name: sha256(content) for name, content in files.items()},
        }
        manifest = Manifest.model_validate({**fields, **generated})
        folder = version_folder(manifest.study, manifest.version)
        for name, content in {**files, MANIFEST_FILE: manifest.to_bytes()}.items():
            self.store.write(f"{folder}/{name}", content)
        ChangeLog(self.store, manifest.study).append("published", manifest.version)
        return manifest

    def promote(self, study: str, version: str, reason: str = "") -> None:
        """Puts a version in force for its operating day, after verifying its files."""
        self.state(study, version)
        self.load(study, version)
        ChangeLog(self.store, study).append("promoted", version, [reason] if reason else [])

    def reject(self, study: str, version: str, reasons: Sequence[str]) -> None:
        self.state(study, version)
        ChangeLog(self.store, study).append("rejected", version, reasons)

    def rollback(self, study: str, version: str, reason: str = "") -> None:
        """Withdraws a promoted version, so that the one before it serves again."""
        if (state := self.state(study, version)) != "promoted":
            raise InputError(f"Version {version} is {state}, so there is nothing to roll back.")
        ChangeLog(self.store, study).append("rolled-back", version, [reason] if reason else [])

    def in_force(self, study: str, day: date) -> Manifest | None:
        """The last promoted version of that day, or else of the newest earlier day."""
        version = self.version_states(study).in_force(day)
        return self.manifest(study, version) if version else None

    def version_made_for(self, study: str, day: date, by: datetime | None = None) -> str:
        """Returns the version in force, provided that it was made for that day and is undamaged.

        Raises `GridmarginError` if there is none, or if it was made later than `by`.
        """
        version = self.version_states(study).in_force(day)
        if version is None or day_of(version) != day:
            fallback = f"Version {version} will serve" if version else "Nothing can serve"
            raise GridmarginError(f"{study} has no model for {day}. {fallback} in its place.")
        manifest, _ = self.load(study, version)
        if by and manifest.created > by:
            made = manifest.created.astimezone(by.tzinfo)
            raise GridmarginError(
                f"{study} had no model for {day} until {made:%H:%M}, when {version} was made."
            )
        return version

    def load(self, study: str, version: str) -> tuple[Manifest, dict[str, bytes]]:
        """A version's manifest and files, checked against their hashes."""
        manifest = self.manifest(study, version)
        return manifest, {name: self.file(manifest, name) for name in manifest.files}

    def file(self, manifest: Manifest, name: str) -> bytes:
        """One of a version's files, checked against its hash."""
        content = self._read(manifest.study, manifest.version, name)
        if sha256(content) != manifest.files[name]:
            raise UnusableVersionError(
                f"Version {manifest.version} is damaged: {name} does not match its hash"
            )
        return content

    def manifest(self, study: str, version: str) -> Manifest:
        content = self._read(study, version, MANIFEST_FILE)
        manifest = Manifest.from_bytes(content, f"The manifest of version {version}")
        if manifest.version != version:
            raise UnusableVersionError(
                f"Version {version} is damaged: it holds the manifest of {manifest.version}"
            )
        return manifest

    def studies(self) -> list[str]:
        """The studies that have published a version."""
        return [name for folder in self.store.folders() if (name := study_in(self.store, folder))]

    def choose_study(self, study: str | None) -> str:
        """Returns the named study or the store's only one, or raises an error that lists them."""
        if study and self.version_states(study).states:
            return study
        studies = self.studies()
        if not studies:
            raise InputError(
                f"{self.store.url} holds no version yet: run `gridmargin retrain`, "
                "or name another store with --store."
            )
        if study or len(studies) > 1:
            problem = f"has no study called {study}" if study else "holds several studies"
            raise InputError(
                f"{self.store.url} {problem}. Give --study one of: {', '.join(studies)}."
            )
        return studies[0]

    def version_states(self, study: str) -> VersionStates:
        return ChangeLog(self.store, study).version_states()

    def state(self, study: str, version: str) -> str:
        """One of published, promoted, rejected and rolled-back; InputError if it is not stored."""
        state = self.version_states(study).states.get(version)
        if state is None:
            raise InputError(f"{study} has no version {version}: see `gridmargin models list`.")
        if state == "pruned":
            raise InputError(
                f"Version {version} of {study} has been pruned. `gridmargin models list` "
                "shows those that remain."
            )
        return state

    def changes(self, study: str, version: str | None = None) -> list[VersionChange]:
        """The record of a study, or of one version, oldest first."""
        return ChangeLog(self.store, study).changes(version)

    def backtests(self, study: str, version: str) -> dict[str, dict[str, Any]]:
        """The scores of each sub-model, by the day on which the version was backtested."""
        keys = self.store.list(study_folder(study, "backtests", version))
        records = (
            parse_record(self.store.read(key), key, BACKTEST_FORMAT)
            for key in keys
            if key.endswith(".json")
        )
        return {record["date"]: record["scores"] for record in records}

    def _read(self, study: str, version: str, name: str) -> bytes:
        try:
            return self.store.read(f"{version_folder(study, version)}/{name}")
        except FileNotFoundError as error:
            raise UnusableVersionError(f"Version {version} is damaged: {name} is gone") from error
