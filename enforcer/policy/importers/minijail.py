"""Minijail's seccomp policies, which our `syscalls` section reads as they are."""

import os
import re

from enforcer.policy.importers.draft import Draft
from enforcer.policy.seccomp_text import parse_filters


def convert(text: str, path: str) -> Draft:
    parse_filters(text, path)
    draft = Draft("Minijail")
    if re.search(r"^\s*@include\b", text, re.MULTILINE):
        draft.values["syscalls.files"] = [os.path.abspath(path)]
        draft.changed("@include", "the policy refers to this file, so keep it where it is")
    else:
        lines = (" ".join(line.split()) for line in text.strip().split("\n"))
        draft.values["syscalls.filters"] = ["\n".join(lines) + "\n"]
    if "\ufffd" in text:
        draft.changed("comments", "bytes that are not UTF-8 were replaced")
    if re.search(r"^\s*@frequency\b", text, re.MULTILINE):
        draft.not_carried("@frequency", "it only orders the rules for speed")
    draft.changed(
        "files and network", "Minijail has them in its flags; here they are those of base"
    )
    return draft
