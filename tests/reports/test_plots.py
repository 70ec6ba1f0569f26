import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, pilot_link, read_rows, small_link
from matplotlib.figure import Figure
from PIL import Image

import afbm_torch as at
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Panel
from afbm_torch.reports.drawing import draw, write_figure
from afbm_torch.reports.figures import cost_figure, metric_figure
from afbm_torch.reports.looks import look, looks
from afbm_torch.reports.pgfplots import source
from afbm_torch.reports.printing import sweep_text

pytestmark = pytest.mark.renders

QUICK = {"frames": 32, "tuning_frames": 16, "progress": False}
HOSTILE = r"=x_1 $\input{a} 100% & #{ β×é, [--]^~"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    links = [small_link(), small_link(prototype="phydyas")]
    detectors = {HOSTILE: at.GaBP(1), "gabp_tuned_by_me": at.GaBP(3), "007": at.UnfoldedEP(2, 2)}
    baselines, out = ["gabp_tuned", "lmmse", "mf_bound"], tmp_path_factory.mktemp("a") / "sweep"
    # Only a target that the curves cross gives gains.
    settings = QUICK | {"snr_db": [0, 8, 60], "target_ber": 0.1}
    return at.evaluate(detectors, links, baselines=baselines, out=out, **settings)


def legend(axes):
    """Each entry's style, by its text."""
    texts, handles = axes.get_legend().get_texts(), axes.get_legend().legend_handles
    return {
        text.get_text(): (line.get_color(), line.get_marker(), line._unscaled_dash_pattern)
        for text, line in zip(texts, handles, strict=True)
    }


def test_stored_tables_are_the_results(sweep):
    loaded = at.load_results(sweep.folder)
    for table in ("rows", "layers", "summary", "gains", "ratios"):
        assert getattr(sweep, table)
        for stored, row in zip(getattr(loaded, table), getattr(sweep, table), strict=True):
            assert stored == pytest.approx(row)


def test_a_spreadsheets_copy_is_read_and_a_damaged_one_is_refused(sweep, tmp_path):
    at.evaluate(link=small_link(), out=tmp_path, snr_db=[4], baselines=["lmmse"], **QUICK)
    path, rows = tmp_path / "results.csv", at.load_results(tmp_path).rows
    text = path.read_text()
    path.write_text(text.replace(",", ";").replace(".", ","), "utf-16", newline="\r\n")
    assert at.load_results(tmp_path).rows == rows
    for damaged in (text[:-30], "", text.replace("ber_low", "low"), text.replace(",4,", ",x,")):
        path.write_text(damaged)
        with pytest.raises(at.InputError, match="Restore it"):
            at.plot(tmp_path)


@pytest.mark.parametrize("version", ["version_1", "version_2"])
def test_earlier_releases_results_are_drawn(version):
    folder = ROOT / "tests" / "data" / version / "sweep"
    axes = at.plot(folder, ebn0=True).axes[0]
    assert any(name.startswith("LMMSE") for name in legend(axes))
    first = float(read_rows(folder / "results.csv")[0]["snr_db"])
    assert axes.lines[0].get_xdata()[0] == pytest.approx(first - 10 * np.log10(2))


def test_chosen_curves_show_the_stored_numbers(sweep):
    choice = {"detectors": ["lmmse"], "waveforms": ["afbm-phydyas"], "snr_db": "0:8:8"}
    axes = sweep.plot(**choice, intervals=False).axes[0]
    rows = [r for r in sweep.rows if (r["detector"], r["waveform"]) == ("lmmse", "afbm-phydyas")]
    assert axes.lines[0].get_xydata().tolist() == [[r["snr_db"], r["ber"]] for r in rows[:2]]
    assert len(axes.lines) == 1
    _, bars = sweep.plot(**choice).axes[0].lines
    assert bars.get_ydata()[3:5].tolist() == [rows[1]["ber_low"], rows[1]["ber_high"]]


def test_a_curve_has_one_style_in_all_figures_and_shares_it_with_none(sweep):
    styles = legend(metric_figure(sweep.rows, "ber").axes[1])
    others = [cost_figure(sweep, "layer").axes[1], sweep.plot(waveforms=["afbm-phydyas"]).axes[0]]
    others.append(sweep.plot(waveforms=["afbm-phydyas"], detectors=["lmmse", "007"]).axes[0])
    for axes in others:
        assert all(styles[name] == style for name, style in legend(axes).items())
    together = legend(sweep.plot().axes[0])
    assert len(together) == 13 == len(set(map(str, together.values())))


@pytest.mark.parametrize(("detectors", "links"), [(12, 1), (1, 12), (3, 4), (12, 12), (30, 1)])
def test_no_two_curves_look_alike_in_grey(detectors, links):
    names = ["lmmse", "gabp", *(f"own {i}" for i in range(detectors))][:detectors]
    rows = [{"detector": n, "kind": n, "waveform": i} for n in names for i in range(links)]
    found = list(looks(rows, ["waveform"]).values())
    assert len(set(found)) == len(rows)
    assert detectors > 12 or len({(look.marker, look.dashes) for look in found}) == len(rows)


def test_a_point_without_errors_lies_below_all_others(sweep):
    axes = sweep.plot(
        waveforms=["afbm-hermite"], detectors=[HOSTILE, "lmmse"], intervals=False
    ).axes[0]
    at_60 = [y for line in axes.lines for x, y in line.get_xydata() if x == 60 and y > 0]
    assert at_60[0] > at_60[1] == axes.get_ylim()[0]
    assert "On the lower axis: no errors" in legend(axes)
    assert "no errors [0, " in str(sweep)


def test_an_unknown_limit_is_explained(sweep):
    first = {"waveform": "afbm-hermite", "detector": HOSTILE, "reference": "lmmse"}
    gain = first | {"reference_waveform": "afbm-hermite", "gain_db": 1, "gain_high": None}
    text = sweep_text(sweep.rows, sweep.summary, [gain | {"gain_low": None}])
    assert "[?, ?]" in text and "A limit shown as ? is unknown" in text


def test_a_name_decides_nothing(sweep, tmp_path):
    assert {"gabp_tuned_by_me", "GaBP, 1 it., best β"} <= set(
        legend(metric_figure(sweep.rows, "ber").axes[0])
    )
    names = ("x-low", "x", "mf_bound", "true_channel", "oamp")
    settings = QUICK | {"snr_db": [4], "baselines": [], "out": tmp_path}
    results = at.evaluate(dict.fromkeys(names, at.LMMSE()), small_link(), **settings)
    assert len({row["ber"] for row in results.rows}) == 1
    styles = legend(results.plot().axes[0])
    assert tuple(styles) == names and styles["mf_bound"][1] != "None"
    header = (tmp_path / "results.dat").read_text().split("\n")[0].split()
    assert len(set(header)) == len(header) == 16


def test_a_tick_keeps_its_own_line_breaks():
    x_axis = Axis(Label("Waveform"), ticks=[Label("Hermite\nP = 256")])
    panel = Panel(Label("Title"), x_axis, Axis(Label("Gain")))
    panel.curves.append(Curve(Label("Curve"), look(0), [0], [1.0]))
    (axes,) = draw(Chart([panel])).axes
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["Hermite\nP = 256"]


def test_a_swept_key_is_the_x_axis_or_the_curves():
    settings = QUICK | {"baselines": ["lmmse"], "over": {"link.channel.paths": [1, 2]}}
    axes = metric_figure(at.evaluate(link=small_link(), snr_db=[4], **settings).rows, "ber").axes[0]
    assert (axes.get_xlabel(), axes.lines[0].get_xdata().tolist()) == ("Paths", [1, 2])
    results = at.evaluate(link=small_link(), snr_db=[0, 2, 4], **settings)
    assert list(legend(metric_figure(results.rows, "ber").axes[0])) == ["paths = 1", "paths = 2"]
    assert list(legend(results.plot(x="paths", snr_db=[4, 0]).axes[0])) == ["4 dB", "0 dB"]


def test_a_baseline_is_drawn_once_beside_a_detectors_settings():
    settings = QUICK | {"snr_db": [0, 4, 8], "baselines": ["lmmse"], "over": {"iterations": [1, 3]}}
    results = at.evaluate(at.GaBP(), small_link(), **settings)
    (axes,) = metric_figure(results.rows, "ber").axes
    styles = legend(axes)
    assert sorted(styles) == ["GaBP, 1 it.", "GaBP, 3 it.", "LMMSE"]
    assert len({style[0] for style in styles.values()}) == 3
    assert at.plot([results], ylim=(0.01, 1)).axes[0].get_ylim() == (0.01, 1)


def test_the_command_draws_several_runs_at_a_columns_width(afbm, sweep):
    shutil.copytree(sweep.folder, "other")
    choice = ["--detectors", "lmmse", "--waveforms", "afbm-hermite", "--width", "column"]
    afbm(
        "plot",
        sweep.folder,
        "other",
        *choice,
        "--labels",
        r"$\alpha$",
        "b",
        "--math",
        "--out",
        "a.png",
    )
    assert Image.open("a.png").width == 3.5 * 200
    assert "sweep; other" in afbm(
        "plot", sweep.folder, "other", *choice, "--labels", "a", "--out", "b.png", fails=True
    )
    for flags, cause in [
        (["--out", "a.png"], "--overwrite"),
        (["--out", "b.jpeg"], "must end in"),
        (["--out", "b.png", "--detectors", "lmse"], "Did you mean 'lmmse'"),
        (["--out", "b.png", "--figure", "nmse"], "needs a receiver"),
        (["--out", "b.png", "--title", r"$\nothing$", "--math"], "Cannot set the formula"),
    ]:
        assert cause in afbm("plot", "other", *flags, fails=True)
    assert not Path("b.png").exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_pgfplots_source_compiles_alone_and_in_a_document(sweep, tmp_path):
    if subprocess.run(["kpsewhich", "pgfplots.sty"], capture_output=True).returncode:
        pytest.skip("pgfplots is not installed")
    sweep.plot(tmp_path / "ber.tex", title=r"$\mathcal{A}$ 5%", math=True)
    sweep.plot(tmp_path / "none.tex", snr_db=60, x="waveform", detectors=["lmmse", HOSTILE])
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{pgfplots}\begin{document}"
        r"\input{none}\input{ber}\typeout{REACHED}\end{document}"
    )
    for name in ("ber", "paper"):
        command = ["pdflatex", "-interaction=nonstopmode", name]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stdout[-2000:]
    assert b"REACHED" in done.stdout


def test_the_pgfplots_source_holds_the_numbers_and_no_users_command(sweep, tmp_path):
    sweep.plot(tmp_path / "a.tex")
    source = (tmp_path / "a.tex").read_text("utf-8")
    assert r"\input{a}" not in source and r"100\% \& \#\{" in source
    assert f"(0,{sweep.rows[0]['ber']:.6g})" in source


def test_the_schedule_and_the_filter_of_a_stored_detector():
    schedule = at.load_detector("hermite-qpsk").schedule()
    lines = at.plot("hermite-qpsk", figure="schedule").axes[0].lines
    assert [list(line.get_ydata()) for line in lines] == [v.tolist() for v in schedule.values()]
    (line,) = at.plot("hermite-qpsk", figure="filter").axes[0].lines
    assert line.get_ydata()[1:-1] == pytest.approx(at.AFBM().window().taps.numpy())


def test_a_waveform_report_stores_its_curves(afbm):
    afbm("waveform", "--config", "smoke", "--frames", 2000, "--out", "a")
    afbm("plot", "a", "--out", "spectrum.pdf")
    (line,) = at.plot("a", figure="papr", waveforms=["afbm-phydyas"]).axes[0].lines
    papr = np.interp(-0.01, -line.get_ydata(), line.get_xdata())
    assert papr == pytest.approx(
        float(read_rows("a/waveforms.csv")[1]["papr_db_at_1e-2"]), abs=0.05
    )


def test_curves_of_equal_ber_keep_their_own_nmse():
    options = {"snr_db": [30, 40], "frames": 1, "baselines": [], "progress": False}
    over = {"detector.solver_steps": [1, 3]}
    results = at.evaluate(at.JointReceiver(2, layers=2), pilot_link(), over=over, **options)
    assert not any(row["ber"] for row in results.rows)
    assert len(results.plot(figure="nmse", intervals=False).axes[0].lines) == 2


def test_a_figure_that_the_user_saves_has_no_type_3_font(tmp_path):
    panel = Panel(Label("Title"), Axis(Label("x")), Axis(Label("y")))
    panel.curves.append(Curve(Label("curve"), look(0), [0, 1], [0, 1]))
    draw(Chart([panel])).savefig(tmp_path / "own.pdf")
    content = (tmp_path / "own.pdf").read_bytes()
    assert b"/Type3" not in content and b"/FontFile2" in content


def test_a_figure_that_we_write_has_no_type_3_font_whoever_drew_it(tmp_path):
    figure = Figure()
    figure.suptitle("Title")
    write_figure(figure, tmp_path / "plain.pdf")
    content = (tmp_path / "plain.pdf").read_bytes()
    assert b"/Type3" not in content and b"/FontFile2" in content


def test_a_formula_cannot_break_the_latex_source():
    def legend(text):
        curve = Curve(Label(text, math=True), look(0), [0, 1], [0, 1])
        return source(Chart([Panel(Label(""), Axis(Label("x")), Axis(Label("y")), [curve])]))

    assert r"{$a\%b\% \#\&\beta $ at 5\$}" in legend(r"$a%b\% #&β$ at 5$")
    with pytest.raises(at.InputError, match="braces"):
        legend("$a}{b$")


def test_a_title_starts_with_the_link_whatever_the_detectors_are_called():
    settings = QUICK | {
        "snr_db": [4, 8, 12],
        "baselines": [],
        "over": {"link.channel.paths": [1, 2]},
    }
    detectors = {"checkpoint-7": at.LMMSE(), "unfolded_gabp_untrained": at.UnfoldedGaBP(2)}
    figure = at.evaluate(detectors, small_link(), **settings).plot(panels=["detector"])
    assert [axes.get_title().replace("\n", " ") for axes in figure.axes] == [
        "AFBM, Hermite, checkpoint-7",
        "AFBM, Hermite, Unfolded GaBP, 2 layers, untrained",
    ]


def test_a_figure_of_gains_has_a_line_at_zero(tmp_path):
    results = at.sense(snr_db=[0, 10], frames=4, methods=["cfar"], progress=False)
    (axes,) = results.plot(tmp_path / "gain.tex", figure="range_excess_db").axes
    assert any(list(line.get_ydata()) == [0, 0] for line in axes.lines)
    assert "extra y ticks=0" in (tmp_path / "gain.tex").read_text("utf-8")
