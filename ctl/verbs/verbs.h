/*
 * The verbs. Each has a file of its name in this folder, and a row in the table in main.c. A verb
 * gives the exit status: 0 if it is done, 1 if it failed, and 2 for wrong usage. No verb calls
 * another; what two of them need lives in the folders beside this one.
 */
#pragma once

#include "cli/arguments.h"

typedef int verb_function(const struct arguments *arguments);

verb_function run_add;
verb_function run_analyze;
verb_function run_attach;
verb_function run_check;
verb_function run_detach;
verb_function run_drain;
verb_function run_explain;
verb_function run_freeze;
verb_function run_health;
verb_function run_hotset;
verb_function run_metrics;
verb_function run_mount;
verb_function run_recover;
verb_function run_release;
verb_function run_reload;
verb_function run_remove;
verb_function run_replay;
verb_function run_report;
verb_function run_resize;
verb_function run_restart;
verb_function run_simulate;
verb_function run_status;
verb_function run_stop;
verb_function run_top;
verb_function run_trace;
verb_function run_unmount;
verb_function run_volumes;
