/* An op moves on by steps. Each step starts something, and names the step that follows it. */
#pragma once

struct op;

typedef void op_step(struct op *op);
