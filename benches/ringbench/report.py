"""Prints results as Markdown tables, and draws some of them."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

# What the chart shows: a label, and a ratio to the peer.
BARS: list[tuple[str, float]] = []


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    print(f"\n{title}\n")
    for row in [header, ["-" * width for width in widths], *rows]:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(f"| {' | '.join(cells)} |", flush=True)


def verdict(target: str, is_met: bool) -> str:
    return f"{target}: {'met' if is_met else 'MISSED'}"


def draw(path: Path, title: str) -> None:
    left, unit, top, step = 300, 400 / max(2, *(ratio for _, ratio in BARS)), 44, 22
    bottom = top + step * len(BARS)
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{bottom + 28}" '
        'font-family="sans-serif" font-size="13" fill="#1f2328">',
        '<rect width="100%" height="100%" rx="6" fill="#fff"/>',
        f'<text x="16" y="26" font-weight="bold">{escape(title)}</text>',
    ]
    for row, (label, ratio) in enumerate(BARS):
        y, width, colour = top + step * row, ratio * unit, "#2f81c7" if ratio >= 1 else "#d1793b"
        lines += [
            f'<text x="{left - 8}" y="{y + 13}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{left}" y="{y}" width="{width:.0f}" height="16" fill="{colour}"/>',
            f'<text x="{left + max(width, unit) + 6:.0f}" y="{y + 13}">{ratio:.2f}</text>',
        ]
    lines += [
        f'<path d="M{left + unit:.0f} {top - 4}V{bottom}" stroke="#1f2328"/>',
        f'<text x="{left + unit:.0f}" y="{bottom + 16}" text-anchor="middle">as fast</text>',
        "</svg>",
    ]
    path.write_text("\n".join(lines) + "\n")
