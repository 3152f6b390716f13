/* `top` shows the status again and again: in place on a screen, or frame by frame in a pipe. */
#include "verbs/verbs.h"

#include <curses.h>
#include <langinfo.h>
#include <locale.h>
#include <poll.h>
#include <unistd.h>

#include "cli/output.h"
#include "common/clock.h"
#include "view/fetch.h"
#include "view/frames.h"
#include "view/text.h"

#define RED_PAIR 1

struct top {
    const struct arguments *arguments;
    struct frames frames;
    uint64_t interval_ns;
    double looks_left;
    char *text; /* the frame on the screen */
    int scrolled;
};

/* A daemon that is away may be restarting, so that is only shown. */
static void look(struct top *top, const json_t *status, const struct error *error)
{
    size_t length;
    free(top->text);
    FILE *stream = open_memstream(&top->text, &length);
    if (!stream)
        out_of_memory();
    if (status)
        frames_print(&top->frames, stream, status);
    else
        print_wrapped(stream, 0, "PROBLEM: %s", error->text);
    fclose(stream);
}

/* Gives the number of lines in the frame. */
static int draw(const struct top *top)
{
    int count = 0;
    bool is_problem = false;
    erase();
    for (const char *line = top->text, *end; (end = strchr(line, '\n')); line = end + 1, count++) {
        int row = count - top->scrolled;
        is_problem = strncmp(line, "PROBLEM:", 8) == 0 || (is_problem && line[0] == ' ');
        bool is_head = strncmp(line, "CLIENT  ", 8) == 0 || strncmp(line, "SSD     ", 8) == 0;
        if (row < 0 || row >= LINES - 1)
            continue;
        attrset(is_problem ? A_BOLD | COLOR_PAIR(RED_PAIR) : is_head ? A_REVERSE : A_NORMAL);
        mvaddnstr(row, 0, line, (int)(end - line));
        /* What ran over the edge of a narrow screen. */
        move(row + 1, 0);
        clrtobot();
    }
    attrset(A_DIM);
    mvaddnstr(LINES - 1, 0, count < LINES ? "q quits" : "q quits; the arrows and page keys scroll",
              COLS - 1);
    refresh();
    return count;
}

/* False if the user has had enough, or the terminal is gone. */
static bool show_until(struct top *top, uint64_t deadline_ns)
{
    for (uint64_t now_ns; (now_ns = monotonic_ns()) < deadline_ns;) {
        int most = draw(top) - (LINES - 1);
        struct pollfd input = {.fd = STDIN_FILENO};
        timeout((int)div_round_up(deadline_ns - now_ns, NS_PER_MS));
        int key = getch();
        if (key == 'q' || key == 'Q' || poll(&input, 1, 0) > 0)
            return false;
        top->scrolled += (key == KEY_DOWN) - (key == KEY_UP) +
                         ((key == KEY_NPAGE) - (key == KEY_PPAGE)) * (LINES - 2);
        top->scrolled = top->scrolled > most ? most : top->scrolled;
        top->scrolled = top->scrolled < 0 ? 0 : top->scrolled;
    }
    return true;
}

static void run_on_screen(struct top *top, SCREEN *screen, json_t *status)
{
    struct error error;
    cbreak();
    noecho();
    curs_set(0);
    keypad(stdscr, true);
    if (wants_colour(stdout) && start_color() == OK && use_default_colors() == OK)
        init_pair(RED_PAIR, COLOR_RED, -1);
    for (;;) {
        look(top, status, &error);
        json_decref(status);
        if (!show_until(top, monotonic_ns() + top->interval_ns) || --top->looks_left < 1)
            break;
        status = fetch_status(top->arguments, first_word(top->arguments), &error);
    }
    endwin();
    delscreen(screen);
    free(top->text);
}

static int run_in_pipe(struct top *top, json_t *status)
{
    struct error error;
    for (; status; status = fetch_status(top->arguments, first_word(top->arguments), &error)) {
        if (top->arguments->options[OPTION_JSON])
            json_dumpf(status, stdout, JSON_REAL_PRECISION(JSON_DIGITS));
        else
            frames_print(&top->frames, stdout, status);
        json_decref(status);
        if (putchar('\n') < 0 || fflush(stdout) != 0 || --top->looks_left < 1)
            return EXIT_SUCCESS;
        poll(NULL, 0, (int)(top->interval_ns / NS_PER_MS));
    }
    return report_failure(top->arguments, error.text);
}

int run_top(const struct arguments *arguments)
{
    const char *interval = arguments->options[OPTION_INTERVAL],
               *count = arguments->options[OPTION_COUNT];
    struct top top = {.arguments = arguments, .interval_ns = NS_PER_S};
    struct error error;
    if (interval && (!parse_duration(interval, &top.interval_ns) ||
                     top.interval_ns < 100 * NS_PER_MS || top.interval_ns > NS_PER_DAY))
        return report_misuse(arguments, "--interval needs a time from 100ms to a day");
    if (count && (!parse_number(count, &top.looks_left) || top.looks_left < 1))
        return report_misuse(arguments, "--count needs a number above 0");
    json_t *status = fetch_status(arguments, first_word(arguments), &error);
    if (!status)
        return report_failure(arguments, error.text);
    setlocale(LC_CTYPE, "");
    top.frames.has_blocks = strcmp(nl_langinfo(CODESET), "UTF-8") == 0;
    bool is_watched = isatty(STDIN_FILENO) && is_screen(stdout) && !arguments->options[OPTION_JSON];
    SCREEN *screen = is_watched ? newterm(NULL, stdout, stdin) : NULL;
    if (!count)
        top.looks_left = screen || interval ? 0x1p52 : 1;
    int exit_status =
        screen ? (run_on_screen(&top, screen, status), EXIT_SUCCESS) : run_in_pipe(&top, status);
    frames_destroy(&top.frames);
    return exit_status;
}
