"""The public names and signatures are a promise: what ran on a release still runs."""

import ast
import builtins
import inspect
import json
import re
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path

import pytest
import typer.main

import ngdag_jax
from ngdag_jax.cli import app

PINNED = Path(__file__).with_name("public_surface.txt")
MANUAL = Path(__file__).parents[1] / "docs" / "api.md"
RELEASES = sorted(Path(__file__).with_name("stored").glob("surface-*.txt"))
# "auto" may take the exact engine, which gives the same posterior as the first release's chains.
WIDENED_DEFAULTS = {("sampler", "fast"): "auto"}


def public_objects():
    for name in ngdag_jax.__all__:
        value = getattr(ngdag_jax, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
            continue
        yield name, value
        if inspect.isclass(value):
            members = dict.fromkeys(inspect.get_annotations(value)) | dict(vars(value))
            yield from ((f"{name}.{k}", v) for k, v in members.items() if not k.startswith("_"))


def described(name, value):
    if inspect.isclass(value):
        return f"class {name}({value.__base__.__name__})"
    if not inspect.isfunction(value):
        return name
    parameters = inspect.signature(value).parameters.values()
    return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def flags(command):
    return sorted(flag for p in command.params for flag in p.opts + p.secondary_opts)


def surface():
    commands = typer.main.get_command(app).commands
    lines = [described(name, value) for name, value in public_objects()]
    return lines + [f"ngdag {name} {' '.join(flags(c))}" for name, c in commands.items()]


def assert_same_default(name, released, today):
    assert today == WIDENED_DEFAULTS.get((name, released), released), name


def assert_calls_still_work(released, function):
    """`released` is the text of a signature."""
    today = inspect.signature(function)
    old = ast.parse(f"def f{released}: ...").body[0].args
    positional, keywords = ([p.arg for p in part] for part in (old.args, old.kwonlyargs))
    defaults = dict(zip(reversed(positional), reversed(old.defaults), strict=False))
    defaults |= {name: v for name, v in zip(keywords, old.kw_defaults, strict=True) if v}
    assert list(today.parameters)[: len(positional)] == positional
    today.bind(*positional, **dict.fromkeys(keywords))
    today.bind(**{name: None for name in positional + keywords if name not in defaults})
    for name, default in defaults.items():
        assert_same_default(name, ast.literal_eval(default), today.parameters[name].default)
    if old.kwarg:
        assert any(p.kind is p.VAR_KEYWORD for p in today.parameters.values())


def assert_command_still_works(command, released):
    """`released` is a list of flags, or JSON of the arguments and defaults."""
    if not released.startswith("{"):
        assert set(released.split()) <= set(flags(command))
        return
    old = json.loads(released)
    arguments = [p.name for p in command.params if p.param_type_name == "argument"]
    assert arguments[: len(old["arguments"])] == old["arguments"]
    assert {p.opts[0] for p in command.params if p.required} <= set(old["required"])
    defaults = {flag: p.default for p in command.params for flag in p.opts}
    for flag, default in old["defaults"].items():
        assert_same_default(flag[2:], default, defaults[flag])


def assert_still_holds(line, commands):
    if line.startswith("ngdag "):
        _, name, released = line.split(" ", 2)
        assert_command_still_works(commands[name], released)
    elif found := re.fullmatch(r"class (\w+)\((\w+)\)", line):
        assert issubclass(getattr(ngdag_jax, found[1]), getattr(builtins, found[2]))
    elif found := re.fullmatch(r"([\w.]+)(\(.*\))", line):
        assert_calls_still_work(found[2], attrgetter(found[1])(ngdag_jax))
    else:
        owner, name = line.split(".")
        owner = getattr(ngdag_jax, owner)
        if name not in inspect.get_annotations(owner):
            assert not inspect.isfunction(getattr(owner, name))


@pytest.mark.parametrize("release", RELEASES, ids=attrgetter("stem"))
def test_what_ran_on_a_release_still_runs(release):
    commands = typer.main.get_command(app).commands
    for line in release.read_text().splitlines():
        assert_still_holds(line, commands)


@pytest.mark.parametrize(
    "line",
    [
        "Posterior.gone",
        "Posterior.dags",
        "class InputError(KeyError)",
        "load(folder)",
        "load()",
        "recovery(estimate, truth)",
        "fit(data, prior='ng')",
        "fit(data, *, gone=None)",
        "fit(data, *, tolerance=0.5)",
        "ngdag fit --gone",
        'ngdag score {"arguments": ["graph", "directory"], "required": [], "defaults": {}}',
    ],
)
def test_a_broken_promise_is_found(line):
    with pytest.raises((AssertionError, AttributeError, TypeError)):
        assert_still_holds(line, typer.main.get_command(app).commands)


def test_the_list_of_names_signatures_and_flags_is_current():
    assert surface() == PINNED.read_text().splitlines()


def test_everything_public_is_documented():
    manual = MANUAL.read_text("utf-8")
    for name, value in public_objects():
        assert re.search(rf"`(\w+\.)?{name.rpartition('.')[2]}\b", manual), name
        assert value is None or value.__doc__, name


def test_the_flags_of_fit_are_its_keywords():
    keywords = set(inspect.signature(ngdag_jax.fit).parameters) - {"data", "progress"}
    reading = set(inspect.signature(ngdag_jax.read_table).parameters) - {"source"}
    found = flags(typer.main.get_command(app).commands["fit"])
    options = {flag[2:].replace("-", "_") for flag in found if flag.startswith("--")}
    assert options - {"quiet", "no_header"} == keywords | reading


def test_the_version_is_the_distributions():
    assert ngdag_jax.__version__ == version("ngdag-jax")


@pytest.mark.parametrize("name", ["fit", "fit_many", "kernel"])
@pytest.mark.parametrize("caught", [TypeError, ngdag_jax.InputError])
def test_a_misspelt_keyword_is_named(name, caught):
    with pytest.raises(caught, match=f"{name} has no keyword 'lag'. Did you mean 'lags'"):
        getattr(ngdag_jax, name)([], lag=1)


def test_the_help_of_fit_explains_every_keyword():
    for name in inspect.signature(ngdag_jax.fit).parameters:
        assert f"\n    {name}: " in ngdag_jax.fit.__doc__
