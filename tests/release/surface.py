"""What programs can depend on: public names and parameters, flags, config keys and metric names."""

import dataclasses
import inspect
import typing

import typer.main

import rtcorr
from rtcorr.cli.main import build


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(kind):
    """The public members of a class, with the parameters of those that can be called."""
    special = ("__call__", "__iter__", "__enter__", "__exit__")
    members = (
        {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    )
    for name, member in vars(kind).items():
        if not name.startswith("_") or name in special:
            members[name] = _parameters(member) if inspect.isfunction(member) else None
    return members


def python_names():
    names = {}
    for name in rtcorr.__all__:
        value = getattr(rtcorr, name)
        # A plan is made by `rtcorr.plan`, and an error takes what its base class takes.
        made = name not in ("Plan", "InputError", "StreamError")
        names[name] = _parameters(value) if made else None
        if inspect.isclass(value):
            names |= {f"{name}.{member}": own for member, own in _members(value).items()}
    return names


def flags():
    return {
        name: sorted(
            flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag.startswith("-")
        )
        for name, command in typer.main.get_command(build()).commands.items()
    }


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for inner in typing.get_args(annotation) for choice in _choices(inner)]


def config_keys():
    from rtcorr.pipeline.settings import Settings
    from rtcorr_live.options import ServeOptions
    from rtcorr_monitor.options import MonitorOptions
    from rtcorr_refine.options import RefineOptions

    tables = {"settings": Settings, "serve": ServeOptions, "refine": RefineOptions, "monitor": MonitorOptions}
    return {
        f"{table}.{key}": _choices(info.annotation)
        for table, model in tables.items()
        for key, info in model.model_fields.items()
    }


def metrics():
    from rtcorr_live.metrics import Metrics as Live
    from rtcorr_refine.metrics import RefineMetrics as Refine

    found = {}
    for family in (family for kind in (Live, Refine) for family in kind().registry.collect()):
        for sample in family.samples if family.name.startswith("rtcorr") else ():
            labels = {f"{name}={value}" for name, value in sample.labels.items()}
            found[sample.name] = sorted({family.type, *labels, *found.get(sample.name, ())})
    return found


def surface():
    return {"python": python_names(), "flags": flags(), "config": config_keys(), "metrics": metrics()}
