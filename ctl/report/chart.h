/* Draws axes, lines and marks in SVG, for a page that has the styles of page.c. */
#pragma once

#include <stdio.h>

#include "common/units.h"

enum unit {
    UNIT_BYTES,
    UNIT_SECONDS,
    UNIT_SHARE,
};

struct axis {
    const char *title;
    enum unit unit;
    double least, most; /* with a least above 0 it is logarithmic */
};

struct chart {
    FILE *stream;
    double width, height;
    struct axis x, y;
};

/* Escapes whatever HTML would take for markup. */
void write_escaped(FILE *stream, const char *text);

/* Draws the axes. A linear one is lengthened to a round value. */
void chart_begin(struct chart *chart, const char *label);
void chart_end(const struct chart *chart);
/* Values beyond an axis lie at its end. */
double chart_x(const struct chart *chart, double value);
double chart_y(const struct chart *chart, double value);

/* A line of steps: begin it, give each step, and end it at some x. */
void chart_steps_begin(const struct chart *chart, double x, double y);
void chart_step(const struct chart *chart, double x, double y);
void chart_steps_end(const struct chart *chart, double x);
/* An upright line whose label is in a key above the chart, where no line can cross it. */
void chart_mark(const struct chart *chart, double x, const char *kind, unsigned place,
                const char *label);
