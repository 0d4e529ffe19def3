import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import PISDASK

import pisdask
from pisdask.cli.main import main
from pisdask.settings.schema import OPTIONS, flag

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_reference_is_in_step_with_the_code():
    script = runpy.run_path(ROOT / "docs/make_reference.py")
    assert script["PAGE"].read_text("utf-8") == script["reference"](), "run docs/make_reference.py"


def anchors(page):
    """Of its headings, as GitHub makes them."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_only_to_files_and_headings_that_exist(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_only_options_that_exist(page):
    text = page.read_text("utf-8")
    commands = [*main.commands.values(), *main.commands["psf"].commands.values()]
    known = {name for command in commands for option in command.params for name in option.opts}
    known |= {"--help", *map(flag, OPTIONS)}
    for line in re.findall(r"^    pisdask .*", text.replace("\\\n", ""), re.MULTILINE):
        assert set(re.findall(r" (--[a-z-]+)", line)) <= known, line


def test_the_architecture_names_only_modules_and_types_that_exist():
    names = set(re.findall(r"`([\w/.]+)`", (ROOT / "docs/architecture.md").read_text("utf-8")))
    modules = {name for name in names if "/" in name or name.endswith(".py")}
    assert modules
    assert [name for name in modules if not ((ROOT / name).exists() or (ROOT / "pisdask" / name).exists())] == []
    sources = list((ROOT / "pisdask").rglob("*.py"))
    words = {word for path in sources for word in re.findall(r"\w+", path.read_text("utf-8") + " " + str(path))}
    assert {word for name in names - modules for word in name.split(".")} <= words


@pytest.mark.parametrize(("typed", "offered"), [("rep", "report"), ("restore a b --method pid", "pidsplit")])
def test_bash_completes(typed, offered):
    script = (
        f'eval "$(pisdask completion bash)"; COMP_WORDS=(pisdask {typed}); COMP_CWORD={len(typed.split())}; '
        '_pisdask_completion pisdask; echo "${COMPREPLY[@]}"'
    )
    path = {"PATH": f"{Path(PISDASK).parent}{os.pathsep}{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], env=os.environ | path, text=True).split() == [offered]


@pytest.mark.slow
@pytest.mark.parametrize(("page", "report", "gain"), [("astronomy", "sharp.html", 10), ("microscopy", "stack.html", 7)])
def test_a_first_run_ends_in_a_good_result(cli, restore_cli, page, report, gain):
    commands = runpy.run_path(ROOT / "docs/make_pictures.py")["commands"](page)
    outcomes = [restore_cli(*rest) if name == "restore" else cli(name, *rest) for name, *rest in commands]
    assert not any(outcome.code or "warning:" in outcome.err for outcome in outcomes)
    assert 'class="wrong"' not in Path(report).read_text()
    before, after = (float(outcome.out.split()[1]) for outcome in outcomes[-2:])
    assert after < before / gain


@pytest.mark.slow
@pytest.mark.parametrize(("page", "report"), [("exposures", "deep.html"), ("tile-scan", "mosaic.html")])
def test_a_page_on_combining_prints_what_it_shows(page, report, tmp_path):
    printed = "".join(runpy.run_path(ROOT / "docs/make_pictures.py")["follow"](page, tmp_path))
    assert "warning:" not in printed
    assert 'class="wrong"' not in (tmp_path / report).read_text("utf-8")
    for line in re.search(r"```\n(images: .*?)\n```", (ROOT / f"docs/{page}.md").read_text("utf-8"), re.S)[1].split(
        "\n"
    ):
        words = re.split(r"([\d.]*\d|\.\.\.)", line)
        pattern = "".join("(.*)" if n % 2 else re.escape(word) for n, word in enumerate(words))
        for shown, found in zip(words[1::2], re.search(f"^{pattern}$", printed, re.M).groups(), strict=True):
            assert shown == "..." or float(found) == pytest.approx(float(shown), rel=0.1)
    if page == "tile-scan":
        before, after = map(float, re.findall("NMSE (.*)", printed))
        assert after < before / 10


@pytest.mark.slow
def test_the_photometry_page_agrees_with_photutils(cli, restore_cli, tmp_path):
    commands = runpy.run_path(ROOT / "docs/make_pictures.py")["commands"]("photometry")[:4]
    outcomes = [restore_cli(*rest) if name == "restore" else cli(name, *rest) for name, *rest in commands]
    text = (ROOT / "docs/photometry.md").read_text("utf-8")
    assert re.search("^resolution: .*", text, re.MULTILINE)[0] in outcomes[-1].err
    (tmp_path / "page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), "utf-8")
    printed = subprocess.check_output([sys.executable, "page.py"], cwd=tmp_path, text=True)
    fitted, summed = map(float, printed.split()[-2:])
    assert max(fitted, summed) < 1


def test_the_python_page_covers_the_public_names_and_runs_as_a_script(tmp_path):
    text = (ROOT / "docs/python.md").read_text("utf-8")
    assert set(pisdask.__all__) <= set(re.findall(r"pisdask\.(\w+)", text))
    (tmp_path / "page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "PisdaskWarning" not in done.stderr
    peak, flux = map(float, done.stdout.split()[:2])
    assert peak > 2
    assert flux == pytest.approx(1, abs=0.01)
