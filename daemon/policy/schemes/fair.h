/* Fair shares, for the partitioners that divide a level by them. */
#pragma once

#include "policy/scheme.h"

/* Sets the quotas by the survey's equation 3.1, fitted to each client's curve of that kind. */
void share_fairly(struct planning *planning, enum curve_kind kind);
