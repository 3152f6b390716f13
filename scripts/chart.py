"""Draws disk time against SSD writes as SVG."""
from collections.abc import Mapping, Sequence

Point = tuple[float, float]  # GB to the SSD, seconds of disk time

WIDTH, HEIGHT, LEFT, BOTTOM, MARGIN = 680, 380, 60, 50, 20
MOST_GB, MOST_SECONDS = 15, 2000
LABEL_DISTANCE = 13


def place(point: Point) -> tuple[int, int]:
    return (round(LEFT + point[0] / MOST_GB * (WIDTH - LEFT - MARGIN)),
            round(HEIGHT - BOTTOM - point[1] / MOST_SECONDS * (HEIGHT - BOTTOM - MARGIN)))


def text(x: int, y: int, words: object, style: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x}" y="{y}" {style}>{words}</text>'


def dot(point: Point, colour: str, radius: int) -> str:
    x, y = place(point)
    return f'<circle cx="{x}" cy="{y}" r="{radius}" fill="{colour}"/>'


def axes() -> list[str]:
    parts = [text(WIDTH // 2, HEIGHT - 10, "GB written to the SSD"),
             text(LEFT, 12, "Seconds of disk time", "")]
    for seconds in range(0, MOST_SECONDS + 1, 500):
        x, y = place((0, seconds))
        parts += [f'<path d="M{x} {y}H{WIDTH - MARGIN}" stroke="#ddd"/>',
                  text(x - 8, y + 4, seconds, 'text-anchor="end"')]
    for gigabytes in range(0, MOST_GB + 1, 3):
        parts.append(text(place((gigabytes, 0))[0], HEIGHT - BOTTOM + 18, gigabytes))
    return parts


def chart(others: Mapping[str, Point], default: Point, by_price: Sequence[Point]) -> str:
    parts, labelled = axes(), list[tuple[int, int]]()
    for name, point in others.items():
        x, y = place(point)
        parts.append(dot(point, "#777", 3))
        if all(abs(x - a) > 4 * LABEL_DISTANCE or abs(y - b) > LABEL_DISTANCE for a, b in labelled):
            labelled.append((x, y))
            parts.append(text(x, y + 18, name))
    line = " ".join("{},{}".format(*place(point)) for point in by_price)
    x, y = place(default)
    parts += [f'<polyline points="{line}" fill="none" stroke="#0969da" stroke-width="2"/>',
              dot(default, "#0969da", 5),
              text(x - 40, y + 26, "auto, and other prices of wear", 'fill="#0969da"')]
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" '
                      'font-family="sans-serif" font-size="12">',
                      '<rect width="100%" height="100%" fill="#fff"/>', *parts, "</svg>\n"])
