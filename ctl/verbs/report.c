/* `report` charts the running daemon's figures, or a simulation's, as one HTML page. */
#include "verbs/verbs.h"

#include "cli/files.h"
#include "cli/output.h"
#include "report/report.h"
#include "view/fetch.h"

#define INPUT_BYTES_MAX (256 * MIB)

int run_report(const struct arguments *arguments)
{
    const char *path = first_word(arguments);
    struct error error;
    json_t *source = path ? load_json(path, INPUT_BYTES_MAX, &error)
                          : fetch_status_with_curves(arguments, NULL, &error);
    json_t *report = source ? (path ? report_of_simulation : report_of_daemon)(source) : NULL;
    if (path && !source)
        error_append(&error, ". ",
                     "To name the page that is written, give -o FILE. For a trace, use "
                     "'nbdcachectl simulate --report FILE'");
    if (source && !report)
        error_set(&error, 0, "%s is not what 'nbdcachectl simulate --json' prints", path);
    int result = report
                     ? save_file(arguments->options[OPTION_OUTPUT],
                                 arguments->options[OPTION_JSON] ? write_json : report_write_page,
                                 report, &error)
                     : -1;
    json_decref(report);
    json_decref(source);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
