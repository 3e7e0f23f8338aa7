"""The examination in plain words: its scans, its field map, the self-check and the task."""

from dataclasses import dataclass

from rtcorr.scan.image import Run
from rtcorr.scan.roles import Role
from rtcorr_monitor.events import Task
from rtcorr_monitor.history import View


@dataclass(frozen=True, slots=True)
class Line:
    """A fact or a scan. All of it is text, to be escaped where it is shown."""

    label: str
    text: str
    bad: bool = False


def facts(view: View, task: Task | None, now_s: float) -> list[Line]:
    """Return the field map in use, the self-check's verdict and the events file, at a monotonic time."""
    if view.run and not view.run.examination:
        told = [Line("Field map and self-check", "not told by this older service")]
    else:
        told = [_field_map(view, now_s), _self_check(view)]
    return [*told, _events(task, view.pictured)]


def scans(view: View, state: str) -> list[Line]:
    """Return the examination's scans, newest first. `state` is the status of the one that is on."""
    lines = []
    for run in reversed(view.scans):
        result = outcome(run)
        if run.state == "running" and not run.error:
            if run is view.run and state == "interrupted":
                result = state
            elif run is not view.run and run.role == Role.FUNCTIONAL:
                result = "not ended"
        bad = result in ("failed", "interrupted", "gave no field map", "doubted") and run.role != Role.OTHER
        lines.append(Line(f"{run.role} · {result}" if run.examination else result, run.name or run.id, bad))
    return lines


def outcome(run: Run) -> str:
    """Return in a few words what has become of a scan."""
    if run.role == Role.MAPPING and run.state == "ended":
        return "gave the field map" if run.map_source == run.id else "gave no field map"
    if run.error and run.state != "interrupted":
        return "failed"
    return "doubted" if run.state == "ended" and run.self_check == "doubted" else run.state


def _field_map(view: View, now_s: float) -> Line:
    mapping = [run for run in view.scans if run.role == Role.MAPPING]
    text, bad = "none yet", False
    if view.mapped:
        source = view.mapped.map_source
        names = {"file": "the service's file"} | {run.id: run.name or run.id for run in view.scans}
        text = names.get(source or "", "an earlier mapping scan")
        if view.map_s is not None:
            text += f", {_age(now_s - view.map_s)} old"
    elif any(run.role == Role.FUNCTIONAL and (run.warnings or run.error) for run in view.scans):
        text, bad = "none", True
    # A file that was put in place after a failed mapping scan supersedes it.
    if mapping and mapping[-1].map_source != mapping[-1].id:
        mapped = view.mapped
        if mapping[-1].state == "running":
            text += "; a new one is being made"
        elif not (mapped and mapped.map_source == "file" and (mapped.map_s or 0) > mapping[-1].started_s):
            text, bad = text + "; the latest mapping scan gave none", True
    return Line("Field map", text, bad)


def _age(seconds: float) -> str:
    minutes = int(seconds // 60)
    if minutes < 60:
        return f"{minutes} min" if minutes else "under 1 min"
    return f"{minutes // 60} h {minutes % 60} min" if minutes < 48 * 60 else f"{minutes // (24 * 60)} days"


def _self_check(view: View) -> Line:
    run = view.pictured
    if run is None or run.role != Role.FUNCTIONAL:
        return Line("Self-check", "no functional run yet")
    label = "Self-check" if run is view.run else f"Self-check of {run.name or run.id}"
    if run.self_check == "doubted":
        return Line(label, "doubted: the images and the map do not agree", True)
    if run.self_check:
        return Line(label, run.self_check)
    return Line(label, "no verdict yet" if run.state == "running" and run.map_source else "not made")


def _events(task: Task | None, run: Run | None) -> Line:
    if task is None:
        return Line("Task", "no --events file")
    count = len(task.onsets_s)
    text = f"{task.name}, {count} {'event' if count == 1 else 'events'}"
    if run and run.role == Role.FUNCTIONAL:
        if not run.repetition_time_s:
            return Line("Task", f"{text}; not used, since the run has no TR", True)
        volumes = run.repetitions or 0
        if volumes > 1 and task.onsets_s.min() >= volumes * run.repetition_time_s:
            return Line("Task", f"{text}; all after this run's end. Are they in seconds?", True)
    return Line("Task", text)
