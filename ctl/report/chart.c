#include "report/chart.h"

#include <math.h>
#include <string.h>

#include "view/text.h"

#define LEFT 58.0
#define RIGHT 22.0
#define TOP 26.0
#define BOTTOM 42.0
#define TICKS_MAX 5
#define LOG_TICK_FACTOR 4
#define KEY_WIDTH 116.0
#define KEY_Y 10.0

void write_escaped(FILE *stream, const char *text)
{
    for (const unsigned char *c = (const unsigned char *)text; *c; c++)
        if (strchr("<>&\"'", *c))
            fprintf(stream, "&#%d;", *c);
        else
            fputc(*c < ' ' ? '?' : *c, stream);
}

static double place_on(const struct axis *axis, double value)
{
    value = fmin(fmax(value, axis->least), axis->most);
    return axis->least > 0 ? log(value / axis->least) / log(axis->most / axis->least)
                           : value / axis->most;
}

double chart_x(const struct chart *chart, double value)
{
    return LEFT + place_on(&chart->x, value) * (chart->width - LEFT - RIGHT);
}

double chart_y(const struct chart *chart, double value)
{
    return chart->height - BOTTOM - place_on(&chart->y, value) * (chart->height - TOP - BOTTOM);
}

static double tick_step(const struct axis *axis)
{
    static const double times[] = {0.001, 0.005, 0.02, 0.1, 0.5,  1,    2,    5,     10,    30,
                                   60,    120,   300,  600, 1800, 3600, 7200, 21600, 43200, 86400};
    double step = axis->unit == UNIT_SHARE ? 0.25 : axis->unit == UNIT_BYTES ? 1024 : times[0];
    for (size_t i = 1; axis->most > step * TICKS_MAX; i++)
        step = axis->unit == UNIT_SECONDS && i < ARRAY_LENGTH(times) ? times[i] : 2 * step;
    return step;
}

static struct short_text tick_text(enum unit unit, double value)
{
    struct short_text share;
    snprintf(share.text, sizeof(share.text), value > 0 ? "%.0f%%" : "%.0f", 100 * value);
    if (unit == UNIT_SHARE || value == 0)
        return share;
    return unit == UNIT_BYTES ? size_text((uint64_t)value) : seconds_text(value);
}

static void fit(struct axis *axis)
{
    axis->most = fmin(axis->most, 0x1p60);
    if (axis->least <= 0)
        axis->most = fmax(ceil(axis->most / tick_step(axis)), 1) * tick_step(axis);
}

static double tick_at(const struct axis *axis, unsigned index)
{
    return axis->least > 0 ? exp2(ceil(log2(axis->least))) * pow(LOG_TICK_FACTOR, index)
                           : index * tick_step(axis);
}

void chart_begin(struct chart *chart, const char *label)
{
    FILE *stream = chart->stream;
    double tick, floor = chart->height - BOTTOM;
    fit(&chart->x);
    fit(&chart->y);
    fprintf(stream, "<svg viewBox=\"0 0 %.0f %.0f\" role=\"img\" aria-label=\"%s\">\n",
            chart->width, chart->height, label);
    for (unsigned i = 0; (tick = tick_at(&chart->x, i)) <= chart->x.most * 1.001; i++)
        fprintf(stream,
                "<path class=\"grid\" d=\"M%.1f %.0fV%.0f\"/><text x=\"%.1f\" y=\"%.0f\" "
                "text-anchor=\"middle\">%s</text>\n",
                chart_x(chart, tick), TOP, floor, chart_x(chart, tick), floor + 22,
                tick_text(chart->x.unit, tick).text);
    for (unsigned i = 0; (tick = tick_at(&chart->y, i)) <= chart->y.most * 1.001; i++)
        fprintf(stream,
                "<path class=\"grid\" d=\"M%.0f %.1fH%.0f\"/><text x=\"%.0f\" y=\"%.1f\" "
                "text-anchor=\"end\">%s</text>\n",
                LEFT, chart_y(chart, tick), chart->width - RIGHT, LEFT - 5,
                chart_y(chart, tick) + 4, tick_text(chart->y.unit, tick).text);
    fprintf(stream,
            "<text x=\"%.0f\" y=\"%.0f\" text-anchor=\"middle\">%s</text>\n"
            "<text transform=\"translate(12 %.0f) rotate(-90)\" text-anchor=\"middle\">%s</text>\n",
            (LEFT + chart->width - RIGHT) / 2, chart->height - 4, chart->x.title, (TOP + floor) / 2,
            chart->y.title);
}

void chart_end(const struct chart *chart)
{
    fputs("</svg>\n", chart->stream);
}

void chart_steps_begin(const struct chart *chart, double x, double y)
{
    fprintf(chart->stream, "<path class=\"line\" d=\"M%.1f %.1f", chart_x(chart, x),
            chart_y(chart, y));
}

void chart_step(const struct chart *chart, double x, double y)
{
    fprintf(chart->stream, "H%.1fV%.1f", chart_x(chart, x), chart_y(chart, y));
}

void chart_steps_end(const struct chart *chart, double x)
{
    fprintf(chart->stream, "H%.1f\"/>\n", chart_x(chart, x));
}

void chart_mark(const struct chart *chart, double x, const char *kind, unsigned place,
                const char *label)
{
    double key = LEFT + place * KEY_WIDTH;
    fprintf(chart->stream,
            "<g class=\"%s\"><path d=\"M%.1f %.0fV%.0f\"/><path d=\"M%.0f %.0fh16\"/><text "
            "x=\"%.0f\" y=\"%.0f\">%s %s</text></g>\n",
            kind, chart_x(chart, x), TOP, chart->height - BOTTOM, key, KEY_Y, key + 20, KEY_Y + 4,
            label, size_text((uint64_t)x).text);
}
