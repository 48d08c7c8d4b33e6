"""`enforcer completion`: a completion script, made from each command's own parser."""

import argparse
import importlib
import pkgutil
import re
from shlex import quote
from typing import NamedTuple

from enforcer import cli
from enforcer.policy.stock_files import stock_names


class Argument(NamedTuple):
    """An option, or with no `flags` a positional argument."""

    flags: list[str]
    help: str
    takes_value: bool
    choices: list[str]
    is_path: bool


class Command(NamedTuple):
    name: str
    help: str
    options: list[Argument]
    # The words that its first positional argument may be.
    words: list[str]
    runs_a_command: bool


_PATH_METAVARS = re.compile("FILE|PATH|DIR|POLICY|SOURCE")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="enforcer completion",
        description="Print a shell completion script. Try: source <(enforcer completion bash)",
    )
    parser.add_argument("shell", choices=("bash", "zsh", "fish"))
    return parser


def main(argv: list[str]) -> int:
    shell = build_parser().parse_args(argv).shell
    print({"bash": bash_script, "zsh": zsh_script, "fish": fish_script}[shell](commands()))
    return 0


def commands() -> list[Command]:
    found = []
    for info in pkgutil.iter_modules(cli.__path__):
        if info.name != "main" and not info.name.startswith("_"):
            module = importlib.import_module(f"{cli.__name__}.{info.name}")
            if hasattr(module, "build_parser"):
                found.append(_command(info.name.rstrip("_"), module.build_parser()))
    return found


def _command(name: str, parser: argparse.ArgumentParser) -> Command:
    # argparse has no public way to list a parser's arguments.
    actions = [action for action in parser._actions if action.help != argparse.SUPPRESS]
    positional = [action for action in actions if not action.option_strings]
    return Command(
        name,
        _summary(parser.description),
        [_argument(action) for action in actions if action.option_strings],
        [word for action in positional[:1] for word in _argument(action).choices],
        any(action.nargs in (argparse.REMAINDER, "*", "+") for action in positional),
    )


def _argument(action: argparse.Action) -> Argument:
    choices = stock_names() if action.dest == "profile" else list(map(str, action.choices or ()))
    is_path = bool(_PATH_METAVARS.search(str(action.metavar or action.dest).upper()))
    flags = list(action.option_strings)
    return Argument(
        flags, _summary(action.help), action.nargs != 0, choices, is_path and not choices
    )


def _summary(text: str | None) -> str:
    return " ".join((text or "").split()).partition(". ")[0].removesuffix(".")


_BASH = """\
_enforcer() {
    local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD-1]}
    local options= words= kind=-f at
    COMPREPLY=()
    for ((at = 2; at < COMP_CWORD; at++)); do
        [[ ${COMP_WORDS[at]} == -- ]] || continue
        if declare -F _command_offset >/dev/null; then
            _command_offset $((at + 1))
        else
            ((at + 1 == COMP_CWORD)) && kind=-c
            mapfile -t COMPREPLY < <(compgen $kind -- "$word")
        fi
        return
    done
    if ((COMP_CWORD == 1)); then
        words=%(names)s
    else
        case "${COMP_WORDS[1]} $previous" in
%(cases)s
        esac
    fi
    [[ $word == -* && $options ]] && words=$options
    if [[ $words ]]; then
        mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
    elif [[ $kind ]]; then
        mapfile -t COMPREPLY < <(compgen $kind -- "$word")
    fi
}
complete -o filenames -F _enforcer enforcer"""


def bash_script(listed: list[Command]) -> str:
    cases = []
    for command in listed:
        for option in command.options:
            if option.takes_value:
                patterns = "|".join(quote(f"{command.name} {flag}") for flag in option.flags)
                kind = "-f" if option.is_path else ""
                cases.append(f"{patterns}) words={quote(' '.join(option.choices))} kind={kind} ;;")
        flags = quote(" ".join(flag for option in command.options for flag in option.flags))
        for word in command.words:
            cases.append(f"{quote(f'{command.name} {word}')}) options={flags} ;;")
        words = quote(" ".join(command.words))
        cases.append(f"{quote(command.name + ' ')}*) options={flags} words={words} ;;")
    names = quote(" ".join(command.name for command in listed))
    return _BASH % {"names": names, "cases": "\n".join(f"            {case}" for case in cases)}


_ZSH = """\
#compdef enforcer
_enforcer() {
    local -a subcommands=(
%(names)s
    )
    if ((CURRENT == 2)); then
        _describe command subcommands
        return
    fi
    local dashes=${words[(i)--]}
    if ((dashes < CURRENT)); then
        shift $dashes words
        ((CURRENT -= dashes))
        _normal
        return
    fi
    shift words
    ((CURRENT--))
    case $words[1] in
%(cases)s
    esac
}
if [[ $funcstack[1] == _enforcer ]]; then _enforcer "$@"; else compdef _enforcer enforcer; fi"""


def zsh_script(listed: list[Command]) -> str:
    cases = []
    for command in listed:
        specs = [_zsh_spec(flag, option) for option in command.options for flag in option.flags]
        specs += [f"1:word:({' '.join(command.words)})"] if command.words else []
        specs.append("*:command:_command_names -e" if command.runs_a_command else "*:file:_files")
        arguments = " \\\n            ".join(map(quote, specs))
        cases.append(f"        {command.name}) _arguments {arguments} ;;")
    names = (f"        {quote(f'{command.name}:{command.help}')}" for command in listed)
    return _ZSH % {"names": "\n".join(names), "cases": "\n".join(cases)}


def _zsh_spec(flag: str, option: Argument) -> str:
    described = "*{}[{}]".format(flag, re.sub(r"([\\\[\]:])", r"\\\1", option.help))
    if not option.takes_value:
        return described
    choices = f"({' '.join(option.choices)})" if option.choices else " "
    return f"{described}:value:{'_files' if option.is_path else choices}"


def fish_script(listed: list[Command]) -> str:
    lines = []
    for command in listed:
        offer = f"-a {command.name} -d {quote(command.help)}"
        lines.append(f"complete -c enforcer -f -n __fish_use_subcommand {offer}")
        start = f"complete -c enforcer -n '__fish_seen_subcommand_from {command.name}'"
        lines += [f"{start} {_fish_spec(option)}" for option in command.options]
        if command.words:
            lines.append(f"{start} -a {quote(' '.join(command.words))}")
    return "\n".join(lines)


def _fish_spec(option: Argument) -> str:
    parts = [f"-l {flag[2:]}" if flag[1] == "-" else f"-s {flag[1:]}" for flag in option.flags]
    if option.takes_value:
        parts.append("-r" if option.is_path else f"-x -a {quote(' '.join(option.choices))}")
    return " ".join([*parts, "-d", quote(option.help)])
