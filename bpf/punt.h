// What braid asks for a frame that it writes to the tap. The values are those of
// steering.Way. The capture programs find them in a packet's tc_index, above WAY_BASE.
enum way { ARRIVES, ARRIVES_FOR_TUNNEL, LEAVES };

#define WAY_BASE 0xb1d0
