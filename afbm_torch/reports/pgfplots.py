"""A chart as a pgfplots source, which compiles alone and can be `\\input` as it is."""

import math
import re
import unicodedata
import warnings
from itertools import accumulate

from afbm_torch.errors import require
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Look, Panel

_OPENING = r"""% Compile this file, or \input it in a document that has \usepackage{pgfplots}.
\expandafter\ifx\csname pgfplotsset\endcsname\relax
  \IfFileExists{standalone.cls}{\def\afbmClass{\documentclass[varwidth=40in]{standalone}}}%
    {\def\afbmClass{\documentclass{article}\usepackage[margin=1cm]{geometry}}}%
  \def\afbmBegin{\afbmClass\usepackage{amsmath,amssymb,pgfplots}%
    \pagestyle{empty}\begin{document}\noindent}\def\afbmEnd{\end{document}}%
\else\def\afbmBegin{}\def\afbmEnd{}\fi
\afbmBegin"""
_MARKS = {
    "o": ("o", "*", 0),
    "s": ("square", "square*", 0),
    "^": ("triangle", "triangle*", 0),
    "v": ("triangle", "triangle*", 180),
    "<": ("triangle", "triangle*", 90),
    ">": ("triangle", "triangle*", 270),
    "D": ("square", "square*", 45),
    "X": ("x", "otimes", 0),
    "P": ("+", "oplus", 0),
    "*": ("star", "10-pointed star", 0),
    "p": ("pentagon", "pentagon*", 0),
    "h": ("diamond", "diamond*", 0),
}
"""For each of matplotlib's markers: the open mark, the filled one, and their rotation."""
_SYMBOLS = {c: rf"\{c}" for c in "#$%&_{}"} | {"\\": r"\textbackslash{}", '"': r"\texttt{\char34}"}
_SYMBOLS |= {"^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"}
_SYMBOLS |= {"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}", "-": "-{}"}
_IN_MATH = {"×": r"\times", "−": "-", "±": r"\pm", "·": r"\cdot", "≤": r"\leq", "≥": r"\geq"}
_IN_MATH |= {"≈": r"\approx", "∞": r"\infty", "→": r"\rightarrow", "²": "^2", "µ": r"\mu"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_IN_MATH |= {chr(ord("α") + i): rf"\{n}" for i, n in enumerate(_GREEK.split()) if n != "-"}
_IN_MATH |= {"Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Σ": r"\Sigma"}
_IN_MATH |= {"Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega"}
_SYMBOLS |= {symbol: f"${formula}$" for symbol, formula in _IN_MATH.items()}
_TOKEN = re.compile(r"\\?.")


def source(chart: Chart) -> str:
    lines, columns = [_OPENING], chart.shape[1]
    for index, panel in enumerate(chart.panels, start=1):
        lines += _picture(panel, chart.panel_width)
        lines += [r"\par\noindent"] * (index % columns == 0 and index < len(chart.panels))
    return "\n".join([*lines, r"\afbmEnd", ""])


def _picture(panel: Panel, width: float) -> list[str]:
    place = "legend style={at={(0.5,0)}, yshift=-0.5in, anchor=north, draw=none}"
    if panel.has_room_for_legend:
        place = "legend pos=south west, legend style={fill=none, draw=none}"
    options = [
        f"compat=1.14, scale only axis, width={width - 0.75:.2f}in",
        f"height={min(0.85 * width, 3.6) - 0.75:.2f}in, font=\\footnotesize, unbounded coords=jump",
        "grid=both, major grid style={black!18}, minor grid style={black!7}",
        f"title={{{_text(panel.title)}}}",
        f"title style={{text width={width - 0.75:.2f}in, align=center}}",
        *_axis("x", panel.x),
        *_axis("y", panel.y),
        f"legend cell align=left, legend style={{font=\\scriptsize}}, {place}",
    ]
    lines = [r"\begin{tikzpicture}[baseline]", r"\begin{axis}[", *(f"  {o}," for o in options), "]"]
    for curve in panel.curves:
        lines += _plots(panel, curve)
    if panel.has_error_free:
        lines.append(rf"\addlegendimage{{empty legend}}\addlegendentry{{{panel.zero_note}}}")
    return [*lines, r"\end{axis}", r"\end{tikzpicture}%"]


def _axis(name: str, axis: Axis) -> list[str]:
    options = [f"{name}label={{{_text(axis.label)}}}"] + [f"{name}mode=log"] * axis.log
    if axis.limits:
        options.append(f"{name}min={axis.limits[0]:.6g}, {name}max={axis.limits[1]:.6g}")
    if axis.log and axis.limits and axis.limits[1] < 100 * axis.limits[0]:
        # Left alone, pgfplots would write fractional exponents.
        first = math.floor(math.log10(axis.limits[0]))
        ticks = [(digit, power) for power in range(first, first + 3) for digit in (1, 2, 5)]
        places = ",".join(f"{digit}e{power}" for digit, power in ticks)
        names = ",".join("$" + rf"{d}\cdot " * (d > 1) + f"10^{{{p}}}$" for d, p in ticks)
        options.append(f"{name}tick={{{places}}}, {name}ticklabels={{{names}}}")
    if axis.marks_zero:
        line = "grid=major, major grid style={black}"
        options.append(
            f"extra {name} ticks=0, extra {name} tick labels=, extra {name} tick style={{{line}}}"
        )
    if axis.ticks:
        places = ",".join(map(str, range(len(axis.ticks))))
        names = ",".join(f"{{{_text(tick)}}}" for tick in axis.ticks)
        options.append(f"{name}tick={{{places}}}, {name}ticklabels={{{names}}}")
        options.append(f"{name}ticklabel style={{rotate=30, anchor=north east}}")
    return options


def _plots(panel: Panel, curve: Curve) -> list[str]:
    style, points = _style(curve.look), []
    for index, (x, y) in enumerate(zip(curve.x, curve.y, strict=True)):
        if panel.y.log and y <= 0:
            points.append(f"  ({x:.6g},nan)")
        elif curve.intervals:
            low, high = curve.intervals[index]
            low = max(low, y / 100) if panel.y.log else low
            points.append(f"  ({x:.6g},{y:.6g}) += (0,{high - y:.4g}) -= (0,{y - low:.4g})")
        else:
            points.append(f"  ({x:.6g},{y:.6g})")
    options = style + ", only marks" * (not curve.joined)
    entry = rf"\addlegendentry{{{_text(curve.label)}}}"
    if all(point.endswith("nan)") for point in points):  # pgfplots would skip its entry.
        lines = [rf"\addlegendimage{{{options}}}{entry}"]
    else:
        if curve.intervals:
            options += ", error bars/.cd, y dir=both, y explicit, error mark=none"
            options += ", error bar style={solid, thin}"
        lines = [rf"\addplot[{options}] coordinates {{", *points, f"}};{entry}"]
    if curve.look.marker and panel.y.limits and (free := panel.error_free(curve)):
        on_axis = " ".join(f"({x:.6g},{1.001 * panel.y.limits[0]:.6g})" for x in free)
        lines.append(rf"\addplot[{style}, only marks, forget plot] coordinates {{{on_axis}}};")
        for x in free:
            foot = f"axis cs:{x:.6g},{panel.y.limits[0]:.6g}"
            lines.append(rf"\draw[<-] ([yshift=3pt]{foot}) -- ([yshift=14pt]{foot});")
    return lines


def _style(look: Look) -> str:
    red, green, blue = (int(look.colour[i : i + 2], 16) for i in (1, 3, 5))
    options = [f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}", "line width=0.8pt"]
    if look.dashes:
        steps = (f"{('on', 'off')[i % 2]} {length:g}pt" for i, length in enumerate(look.dashes))
        options.append(f"dash pattern={' '.join(steps)}")
    if not look.marker:
        return ", ".join([*options, "no marks"])
    *marks, turn = _MARKS[look.marker]
    return ", ".join(
        [*options, f"mark={marks[look.filled]}, mark options={{solid, rotate={turn}}}"]
    )


def _text(label: Label) -> str:
    """Only between the dollars of a label with `math` does TeX see anything to interpret."""
    parts = re.split(r"(?<!\\)\$(.+?)(?<!\\)\$", label.text) if label.math else [label.text]
    return "".join(_formula(part) if i % 2 else _escaped(part) for i, part in enumerate(parts))


def _formula(text: str) -> str:
    """A bare %, # or & would end the line or break the plot, and is meant as that character."""
    depths = list(accumulate({"{": 1, "}": -1}.get(token, 0) for token in _TOKEN.findall(text)))
    require(
        min(depths) >= 0 and depths[-1] == 0,
        f"The braces in the formula ${text}$ do not match. Write \\{{ and \\}} for the characters.",
    )
    replaced = {c: rf"\{c}" for c in "%#&"} | {c: f"{name} " for c, name in _IN_MATH.items()}
    return f"${''.join(replaced.get(token, token) for token in _TOKEN.findall(text))}$"


def _escaped(text: str) -> str:
    text = unicodedata.normalize("NFC", "".join(c if c.isprintable() else " " for c in text))
    if foreign := [c for c in text if c not in _SYMBOLS and ord(c) > 0x17F and c not in "–—‘’“”"]:
        warnings.warn(
            f"pdflatex cannot set {foreign[0]!r} in {text!r}. Give the curve a label, or compile "
            "with LuaLaTeX and a font that has it.",
            stacklevel=1,
        )
    return "".join(_SYMBOLS.get(character, character) for character in text)
