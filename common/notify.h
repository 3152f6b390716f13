/* Tells systemd, if it listens, how this service is doing. See sd_notify(3). */
#pragma once

void notify_manager(const char *state);
