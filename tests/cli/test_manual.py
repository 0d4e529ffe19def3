import os
import re
import runpy
import subprocess
from pathlib import Path

import pytest
from conftest import PISDASK

from pisdask.cli.main import main
from pisdask.settings.model import OPTIONS, flag

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_reference_is_in_step_with_the_code():
    script = runpy.run_path(ROOT / "docs/make_reference.py")
    assert script["PAGE"].read_text("utf-8") == script["reference"](), "run docs/make_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_only_files_and_options_that_exist(page):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    commands = [*main.commands.values(), *main.commands["psf"].commands.values()]
    known = {name for command in commands for option in command.params for name in option.opts}
    known |= {"--help", *map(flag, OPTIONS)}
    for line in re.findall(r"^    pisdask .*", text, re.MULTILINE):
        assert set(re.findall(r" (--[a-z-]+)", line)) <= known, line


@pytest.mark.parametrize(("typed", "offered"), [("rep", "report"), ("restore a b --method pid", "pidsplit")])
def test_bash_completes(typed, offered):
    script = (
        f'eval "$(pisdask completion bash)"; COMP_WORDS=(pisdask {typed}); COMP_CWORD={len(typed.split())}; '
        '_pisdask_completion pisdask; echo "${COMPREPLY[@]}"'
    )
    path = {"PATH": f"{Path(PISDASK).parent}{os.pathsep}{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], env=os.environ | path, text=True).split() == [offered]
