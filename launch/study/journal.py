"""A study's rows on disk as they come, so that the same command resumes it."""

import hashlib
from pathlib import Path
from typing import cast

import msgspec

from ...core.design.result import Design
from ...core.disk import writing
from ...core.errors import InputError
from ...core.network.fingerprint import fingerprint, simulator_fingerprint
from ...core.results.files import FORMAT, Row, claim, read_json, versions, write_json
from .rows import RunRow


class Journal:
    """Without a folder, it only holds the rows."""

    def __init__(self, folder: Path | None, kind: str, designs: list[Design], runs: int, *, force: bool) -> None:
        self.rows: dict[tuple[int | str, int], RunRow] = {}
        self._path = folder / "runs.jsonl" if folder else None
        if folder is None:
            return
        scenarios = [fingerprint(design.scenario) | simulator_fingerprint(design.scenario) for design in designs]
        described = (kind, versions(), scenarios)
        identity = hashlib.sha256(msgspec.json.encode(described, order="sorted")).hexdigest()
        earlier = read_json(folder / "study.json") if (folder / "study.json").exists() and not force else None
        if earlier is None:
            claim(folder, force=force)
        elif earlier.get("identity") != identity or earlier["runs"] > runs:
            what = "more runs of this study" if earlier.get("identity") == identity else "another study (or version)"
            raise InputError(f"{folder} holds {what}; choose another folder, or replace it with --force")
        else:
            self._recover(folder / "runs.jsonl")
        write_json(folder / "study.json", {"format": FORMAT, "identity": identity, "runs": runs})

    def _recover(self, path: Path) -> None:
        """A torn line is dropped, and its run is done again."""
        for line in path.read_bytes().splitlines() if path.exists() else []:
            try:
                row = cast(RunRow, msgspec.json.decode(line, type=Row))
                self.rows[row["point"], row["seed"]] = row
            except (msgspec.DecodeError, KeyError):
                continue
        self._append(b"\n")

    def add(self, rows: list[RunRow]) -> None:
        self._append(b"".join(msgspec.json.encode(row) + b"\n" for row in rows))
        self.rows |= {(row["point"], row["seed"]): row for row in rows}

    def _append(self, data: bytes) -> None:
        if self._path:
            with writing(self._path), self._path.open("ab") as file:
                file.write(data)
