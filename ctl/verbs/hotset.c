/* `hotset` lists a client's hot ranges, or with --warm has the daemon load such a list. */
#include "verbs/verbs.h"

#include "cli/output.h"
#include "hotset/hotset.h"

int run_hotset(const struct arguments *arguments)
{
    struct error error;
    bool warms = arguments->options[OPTION_WARM];
    if (warms ? arguments->options[OPTION_OUTPUT] : arguments->options[OPTION_WAIT])
        return report_misuse(arguments, "--output is for an export, and --wait for --warm");
    int result = (warms ? hotset_warm : hotset_export)(arguments, &error);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
