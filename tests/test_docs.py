"""The code, the commands and the links in the README and the docs, their formulas and figures."""

import functools
import re
import runpy
import shlex
import shutil
import tempfile
from pathlib import Path

import markdown
import math_core
import pytest

from torchicc.experiments import compose

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.slow
@each_page
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for block in re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    ):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.slow
@each_page
def test_commands_name_keys_that_exist(page):
    text = page.read_text(encoding="utf-8").replace("\\\n", " ")
    scripts = r"(?:train/unrolled_gabp.py|evaluate/curves.py|torchicc-train|torchicc-evaluate)"
    for line in re.findall(scripts + r"( [^`\n]*=[^`\n]*)", text):
        words = shlex.split(line, comments=True)
        if "-m" in words:  # the first job of the sweep
            words = [w if "[" in w or "{" in w else w.split(",")[0] for w in words if "(" not in w]
        compose(*(word for word in words if "=" in word or word.startswith("~")))


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text(
        "utf-8"
    )


def test_every_page_is_in_the_navigation_once():
    listed = re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(["index.md", *(page.name for page in PAGES[1:])])


def to_html(text):
    extension = runpy.run_path(str(ROOT / "docs/mathml.py"))["MathML"]
    return markdown.markdown(text, extensions=["tables", "toc", "fenced_code", extension()])


@functools.cache
def rendered(page):
    return to_html(page.read_text("utf-8"))


def test_formulas_become_mathml_or_fail():
    made = to_html("$a<b$ `$c$`\n\n$$\n\\frac{d}{e}\n$$")
    assert "<math><mi>a</mi><mo>&lt;</mo><mi>b</mi></math>" in made
    assert "<code>$c$</code>" in made
    assert '<math display="block"><mfrac><mi>d</mi><mi>e</mi></mfrac></math>' in made
    for bad in (r"$\nothing$", r"$\frac{a}$", "${a$"):
        with pytest.raises(math_core.LatexError):
            to_html(bad)


@each_page
def test_every_formula_converts(page):
    prose = re.sub(r"<(code|math)\b.*?</\1>", "", rendered(page), flags=re.S)
    assert not re.findall(r".*\$.*", prose)


@each_page
def test_links_stay_in_the_site_and_their_headings_exist(page):
    for name, anchor in re.findall(r'href="(?!https?:)([^"#]*)#?([^"]*)"', rendered(page)):
        target = (page.parent / name).resolve() if name else page
        assert target == page or target.is_relative_to(ROOT.resolve() / "docs"), name
        assert not anchor or f'id="{anchor}"' in rendered(target), f"{name}#{anchor}"


@pytest.mark.slow
def test_each_figure_is_shown_and_has_a_command():
    redraw = runpy.run_path(str(ROOT / "docs/redraw.py"))
    images = {path.name for path in ROOT.glob("docs/figures/*")}
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert images == set(re.findall(r"\]\((?:docs/)?figures/([^)]+)\)", text))
    assert images == {f"{name}.png" for name in redraw["FIGURES"]}
    for command in {c for _, *commands in redraw["FIGURES"].values() for c in commands}:
        script, *words = redraw["words"](command, short=True)
        source = Path(script).read_text("utf-8")
        if "torchicc.experiments.cli" in source:
            compose(*words)
        else:
            assert all(f'"{word}"' in source for word in words if word.startswith("--")), command


def test_redraw_shares_a_run_and_keeps_rough_images_apart(tmp_path, monkeypatch):
    for folder in ("docs/figures", "examples", "scratch"):
        (tmp_path / folder).mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    (tmp_path / "examples/draw.py").write_text(
        "import sys\nwith open('a.png', 'a') as file: file.write(f'drawn{sys.argv[1:]}')"
    )
    redraw = runpy.run_path(shutil.copy(ROOT / "docs/redraw.py", tmp_path / "docs"))
    redraw["FIGURES"].update(dict.fromkeys("ab", ("a.png", "examples/draw.py")))
    redraw["redraw"](["a", "b"], short=False)
    redraw["redraw"](["b"], short=True)
    assert [path.read_text() for path in tmp_path.glob("docs/figures/*")] == ["drawn[]"] * 2
    assert [path.read_text() for path in tmp_path.glob("scratch/*/b.png")] == ["drawn['--short']"]


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/*.md")), ids=lambda page: page.name)
def test_the_source_files_and_names_in_a_page_exist(page):
    sources = [p for folder in ROOT.glob("[a-z]*/") for p in folder.rglob("*.py")]
    cited = re.findall(r"`([\w/]+/\w+\.py|\w+\.py(?=`:))`(: [^|\n]*)?", page.read_text("utf-8"))
    for file, rest in cited:
        texts = [p.read_text("utf-8") for p in sources if p.as_posix().endswith(f"/{file}")]
        assert texts, file
        for name in re.findall(r"`([\w.]+)`", rest.partition(".py`")[0]):
            assert all(any(part in text for text in texts) for part in name.split(".")), name
