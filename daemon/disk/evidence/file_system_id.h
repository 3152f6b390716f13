/* Tells a file system from its snapshots and from other file systems. */
#pragma once

#include "common/util.h"

/* Of the file system that holds this file. It is 0 where no id outlasts a reboot or a remount. */
uint64_t file_system_id(int fd);
