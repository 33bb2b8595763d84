// Arithmetic in the hash's field, on each 128-bit lane of a vector.
//
// GHASH numbers its bits backwards. With the bytes of each block reversed, and
// the key multiplied by x, it becomes POLYVAL (RFC 8452, appendix A), whose bits
// are in the order that VPCLMULQDQ wants. POLYVAL's product is a·b·x⁻¹²⁸ modulo
// x¹²⁸ + x¹²⁷ + x¹²⁶ + x¹²¹ + 1, and every product in this package is of that kind.
//
// An unreduced product is LO + MID·x⁶⁴ + HI·x¹²⁸. Reduction is linear, so a sum
// of products needs only one.
//
// The including file defines the registers SUM, BY, LO, MID, HI and TEMP, and the
// instruction XOR.

// MULTIPLY sets the product to SUM·BY.
#define MULTIPLY \
	VPCLMULQDQ $0x00, BY, SUM, LO;   \
	VPCLMULQDQ $0x01, BY, SUM, MID;  \
	VPCLMULQDQ $0x10, BY, SUM, TEMP; \
	VPCLMULQDQ $0x11, BY, SUM, HI;   \
	XOR        TEMP, MID, MID

// MULTIPLY_ADD adds SUM·BY to the product.
#define MULTIPLY_ADD \
	VPCLMULQDQ $0x00, BY, SUM, TEMP; \
	XOR        TEMP, LO, LO;         \
	VPCLMULQDQ $0x01, BY, SUM, TEMP; \
	XOR        TEMP, MID, MID;       \
	VPCLMULQDQ $0x11, BY, SUM, TEMP; \
	XOR        TEMP, HI, HI;         \
	VPCLMULQDQ $0x10, BY, SUM, TEMP; \
	XOR        TEMP, MID, MID

// FOLD is a step of Montgomery's reduction. It adds the multiple of the
// polynomial that cancels the low 64 bits of low, and moves the rest up to high.
#define FOLD(low, high) \
	VPCLMULQDQ $0x00, ·polynomial(SB), low, TEMP; \
	VPSHUFD    $0x4e, low, low;                   \
	XOR        low, high, high;                   \
	XOR        TEMP, high, high

// REDUCE leaves the reduced product in HI.
#define REDUCE \
	FOLD(LO, MID); \
	FOLD(MID, HI)
