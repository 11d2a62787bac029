"""The parts of an HTML page that needs no other file and runs no script."""

import base64
import io
import os
from collections.abc import Iterable
from html import escape

from matplotlib.figure import Figure

from fstjax.io.atomic import write_atomically

from .tables import TextTable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1100px; margin: 2em auto;
       padding: 0 1em }
h1 { font-size: 1.5em } h2 { font-size: 1.15em; margin: 1.6em 0 .4em } img { max-width: 100%; display: block }
.side { display: flex; flex-wrap: wrap; column-gap: 4em } .scroll { overflow-x: auto; max-width: 100% }
.pair { display: flex; flex-wrap: wrap; gap: 1em 3em; align-items: center } .pair img { width: 600px }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .93em }
th, td { padding: .15em .7em; text-align: right; border-bottom: 1px solid #e6e6e6; white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0 } th { border-color: #777 }
.warning { background: #fdf1dc; border-left: 4px solid #d98a00; padding: .4em .8em; margin: .5em 0 }
details { margin: .4em 0 } summary { cursor: pointer }
"""


def table_of(table: TextTable) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(row(cells, "td") for cells in table.rows)
    return f'<div class="scroll"><table>{row(table.columns, "th")}{body}</table></div>'


def section(title: str, *parts: str) -> str:
    return f'<section class="scroll"><h2>{escape(title)}</h2>{"".join(parts)}</section>\n'


def image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def write_page(path: str | os.PathLike[str], title: str, warnings: Iterable[str | None], parts: Iterable[str]) -> None:
    title = escape(title)
    body = [f"<h1>{title}</h1>", *(f'<p class="warning">{escape(text)}</p>' for text in warnings if text), *parts]
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>"
    )
    write_atomically(path, "\n".join([head, *body, "</body></html>\n"]))
