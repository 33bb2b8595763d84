// AES-GCM on vectors of either width. The including file defines the registers,
// WIDTH in bytes, and the few steps that differ between the widths.
//
// Counter mode. A group is eight vectors of counter blocks, which go through
// each round together. That is enough to fill two AES units of latency four.
//
// The hash. GHASH is Horner's rule: sum = (sum + block)·H. Here each lane of SUM
// runs the rule on the blocks that fall in that lane, with G = H to the number
// of lanes in place of H, and with the last product put off. A group C₀ … C₇ is
//
//	SUM = SUM·G⁸ + C₀·G⁷ + … + C₆·G + C₇
//
// with one reduction, and nothing moves between lanes. So SUM always stands for
// one vector of blocks just before the text that remains. At first that is the
// additional data, in the last lane. At the end SUM, the text's last vector and
// the block of lengths are multiplied lane by lane with descending powers of H,
// and the lanes are added.
//
// The multiplier and the AES units work side by side, so the main loop alternates
// a round of one group with a product of another.
//
// Branches and addresses depend only on lengths, that of the key included.

#include "field_amd64.h"

#define JOB      AX
#define SCHEDULE BX
#define TEXT_AT  SI // the first byte of text that is not yet done
#define LEFT     CX // the number of bytes from there to the tag
#define POWER_AT DX

#define GROUP        (8*WIDTH)
#define ROUND_KEY(i) (schedule_rounds+16*i)(SCHEDULE)
#define STRIDE(i)    (schedule_strides+16*(8-i))(SCHEDULE)

// These apply a step to the first two, four or eight vectors of keystream.
#define TWO(step)   step(V0); step(V1)
#define FOUR(step)  TWO(step); step(V2); step(V3)
#define EIGHT(step) FOUR(step); step(V4); step(V5); step(V6); step(V7)

// COUNTER holds its blocks reversed, so that their counts can be added to.
#define COUNT(v) \
	VPSHUFB REVERSE, COUNTER, v;           \
	VPADDD  lanes<>(SB), COUNTER, COUNTER; \
	XOR     TEMP, v, v

#define ENCRYPT(v)      VAESENC TEMP, v, v
#define ENCRYPT_LAST(v) VAESENCLAST TEMP, v, v

#define ROUND(each, i)   BROADCAST ROUND_KEY(i), TEMP; each(ENCRYPT)
#define LAST_ROUND(each) BROADCAST ROUND_KEY(14), TEMP; each(ENCRYPT_LAST)

// FIRST_ROUNDS takes the next counter blocks to where ten rounds remain.
#define FIRST_ROUNDS(each, label) \
	BROADCAST ROUND_KEY(0), TEMP;                                   \
	each(COUNT);                                                    \
	CMPB      job_aes256(JOB), $0;                                  \
	JEQ       label;                                                \
	ROUND(each, 1); ROUND(each, 2); ROUND(each, 3); ROUND(each, 4); \
label:

// KEYSTREAM encrypts the next counter blocks.
#define KEYSTREAM(each, label) \
	FIRST_ROUNDS(each, label);                         \
	ROUND(each, 5); ROUND(each, 6); ROUND(each, 7);    \
	ROUND(each, 8); ROUND(each, 9); ROUND(each, 10);   \
	ROUND(each, 11); ROUND(each, 12); ROUND(each, 13); \
	LAST_ROUND(each)

// SHORT_KEYSTREAM is KEYSTREAM for up to a group of text, and makes little more
// than that needs. It goes on at the label tail.
#define SHORT_KEYSTREAM \
	CMPQ LEFT, $(2*WIDTH);   \
	JA   four;               \
	KEYSTREAM(TWO, two10);   \
	JMP  tail;               \
four:                        \
	CMPQ LEFT, $(4*WIDTH);   \
	JA   eight;              \
	KEYSTREAM(FOUR, four10); \
	JMP  tail;               \
eight:                       \
	KEYSTREAM(EIGHT, eight10)

// HASH multiplies SUM by its stride, and then loads vector i of the group into it.
#define HASH(multiply, i) \
	BROADCAST STRIDE((8-i)), BY;       \
	multiply;                          \
	MOVE      (i*WIDTH)(TEXT_AT), SUM; \
	VPSHUFB   REVERSE, SUM, SUM

// KEYSTREAM_AND_HASH makes the next group of keystream, and hashes the group of
// ciphertext at TEXT_AT.
#define KEYSTREAM_AND_HASH \
	HASH(MULTIPLY, 0);                       \
	FIRST_ROUNDS(EIGHT, group10);            \
	HASH(MULTIPLY_ADD, 1); ROUND(EIGHT, 5);  \
	HASH(MULTIPLY_ADD, 2); ROUND(EIGHT, 6);  \
	HASH(MULTIPLY_ADD, 3); ROUND(EIGHT, 7);  \
	HASH(MULTIPLY_ADD, 4); ROUND(EIGHT, 8);  \
	HASH(MULTIPLY_ADD, 5); ROUND(EIGHT, 9);  \
	HASH(MULTIPLY_ADD, 6); ROUND(EIGHT, 10); \
	HASH(MULTIPLY_ADD, 7); ROUND(EIGHT, 11); \
	FOLD(LO, MID);         ROUND(EIGHT, 12); \
	FOLD(MID, HI);         ROUND(EIGHT, 13); \
	XOR HI, SUM, SUM;      LAST_ROUND(EIGHT)

#define APPLY(v, i) XOR (i*WIDTH)(TEXT_AT), v, v; MOVE v, (i*WIDTH)(TEXT_AT)

// APPLY_GROUP adds the keystream to the group at TEXT_AT.
#define APPLY_GROUP \
	APPLY(V0, 0); APPLY(V1, 1); APPLY(V2, 2); APPLY(V3, 3); \
	APPLY(V4, 4); APPLY(V5, 5); APPLY(V6, 6); APPLY(V7, 7)

// BEGIN reads the job, and leaves on the stack the encryption of the first counter
// block, which masks the tag. It reads the nonce a word at a time, for the reason
// that job.absorb gives.
#define BEGIN \
	MOVQ        job_schedule(JOB), SCHEDULE;           \
	MOVQ        job_text(JOB), TEXT_AT;                \
	MOVQ        job_textLen(JOB), LEFT;                \
	MOVQ        job_nonce(JOB), DX;                    \
	BROADCAST   ·reversal(SB), REVERSE;                \
	VMOVD       (DX), X0;                              \
	VPINSRD     $1, 4(DX), X0, X0;                     \
	VPINSRD     $2, 8(DX), X0, X0;                     \
	SPREAD_X0(COUNTER);                                \
	VPSHUFB     REVERSE, COUNTER, COUNTER;             \
	VPADDD      ·firstCounts(SB), COUNTER, COUNTER;    \
	VPOR        ·countOne(SB), X0, X0;                 \
	VPXOR       ROUND_KEY(0), X0, X0;                  \
	CMPB        job_aes256(JOB), $0;                   \
	JEQ         mask10;                                \
	MASK_ROUND(1); MASK_ROUND(2);                      \
	MASK_ROUND(3); MASK_ROUND(4);                      \
mask10:                                                \
	MASK_ROUND(5); MASK_ROUND(6); MASK_ROUND(7);       \
	MASK_ROUND(8); MASK_ROUND(9); MASK_ROUND(10);      \
	MASK_ROUND(11); MASK_ROUND(12); MASK_ROUND(13);    \
	VAESENCLAST ROUND_KEY(14), X0, X0;                 \
	VMOVDQU     X0, (SP);                              \
	VMOVQ       (job_aad+element_lo)(JOB), X0;         \
	VPINSRQ     $1, (job_aad+element_hi)(JOB), X0, X0; \
	X0_TO_LAST_LANE(SUM)

#define MASK_ROUND(i) VAESENC ROUND_KEY(i), X0, X0

// These add the keystream in V0 to the text in SUM. Either leaves the output in
// V0 and the ciphertext in SUM.
#define SEALING XOR SUM, V0, V0; MOVE V0, SUM
#define OPENING XOR SUM, V0, V0

// TAIL_VECTOR does a whole vector of text, and moves the next keystream to V0.
#define TAIL_VECTOR(direction, multiply, next) \
	BROADCAST (POWER_AT), BY;    \
	multiply;                    \
	MOVE      (TEXT_AT), SUM;    \
	direction;                   \
	MOVE      V0, (TEXT_AT);     \
	VPSHUFB   REVERSE, SUM, SUM; \
	MOVE      next, V0;          \
	ADDQ      $16, POWER_AT;     \
	ADDQ      $WIDTH, TEXT_AT;   \
	SUBQ      $WIDTH, LEFT;      \
	CMPQ      LEFT, $WIDTH;      \
	JBE       reduce

// WHOLE_VECTORS does all but the last vector of the text, of which at most a
// group is left. With k such vectors, the strides run down from Gᵏ.
#define WHOLE_VECTORS(direction) \
	CMPQ LEFT, $WIDTH;                        \
	JBE  last;                                \
	LEAQ -1(LEFT), DI;                        \
	SHRQ $LOG_WIDTH, DI;                      \
	SHLQ $4, DI;                              \
	LEAQ STRIDE(0), POWER_AT;                 \
	SUBQ DI, POWER_AT;                        \
	TAIL_VECTOR(direction, MULTIPLY, V1);     \
	TAIL_VECTOR(direction, MULTIPLY_ADD, V2); \
	TAIL_VECTOR(direction, MULTIPLY_ADD, V3); \
	TAIL_VECTOR(direction, MULTIPLY_ADD, V4); \
	TAIL_VECTOR(direction, MULTIPLY_ADD, V5); \
	TAIL_VECTOR(direction, MULTIPLY_ADD, V6); \
	TAIL_VECTOR(direction, MULTIPLY_ADD, V7); \
reduce:                                       \
	REDUCE;                                   \
	XOR  HI, SUM, SUM;                        \
last:

// FINISH does the last vector, of m blocks, and leaves the tag in X0. That vector
// takes the powers from Hᵐ⁺¹ down, SUM those just above, and the lengths H.
#define FINISH(direction) \
	LEAQ    15(LEFT), DI;                               \
	ANDQ    $-16, DI;                                   \
	LEAQ    (schedule_powers+8*16)(SCHEDULE), POWER_AT; \
	SUBQ    DI, POWER_AT;                               \
	MOVE    -WIDTH(POWER_AT), BY;                       \
	MULTIPLY;                                           \
	VMOVQ   job_textLen(JOB), X1;                       \
	VPINSRQ $1, job_aadLen(JOB), X1, X1;                \
	VPSLLQ  $3, V1, SUM;                                \
	MOVE    (schedule_powers+8*16)(SCHEDULE), BY;       \
	MULTIPLY_ADD;                                       \
	LAST_VECTOR(direction);                             \
	VPSHUFB REVERSE, SUM, SUM;                          \
	MOVE    (POWER_AT), BY;                             \
	MULTIPLY_ADD;                                       \
	REDUCE;                                             \
	ADD_LANES_OF_HI_TO_X0;                              \
	VPSHUFB ·reversal(SB), X0, X0;                      \
	VPXOR   (SP), X0, X0

// SEAL can hash only what it has encrypted, so its keystream runs a group ahead.
#define SEAL \
	BEGIN;                         \
	SHORT_KEYSTREAM;               \
	CMPQ    LEFT, $GROUP;          \
	JBE     tail;                  \
group:                             \
	APPLY_GROUP;                   \
	KEYSTREAM_AND_HASH;            \
	ADDQ    $GROUP, TEXT_AT;       \
	SUBQ    $GROUP, LEFT;          \
	CMPQ    LEFT, $GROUP;          \
	JA      group;                 \
tail:                              \
	WHOLE_VECTORS(SEALING);        \
	FINISH(SEALING);               \
	VMOVDQU X0, (TEXT_AT)(LEFT*1); \
	VZEROUPPER

// OPEN hashes each group before it overwrites it. It sets the zero flag if the
// tag is right, by one test of all its bits.
#define OPEN \
	BEGIN;                         \
	CMPQ    LEFT, $GROUP;          \
	JBE     rest;                  \
group:                             \
	KEYSTREAM_AND_HASH;            \
	APPLY_GROUP;                   \
	ADDQ    $GROUP, TEXT_AT;       \
	SUBQ    $GROUP, LEFT;          \
	CMPQ    LEFT, $GROUP;          \
	JA      group;                 \
rest:                              \
	SHORT_KEYSTREAM;               \
tail:                              \
	WHOLE_VECTORS(OPENING);        \
	VMOVDQU (TEXT_AT)(LEFT*1), X7; \
	FINISH(OPENING);               \
	VPXOR   X7, X0, X0;            \
	VPTEST  X0, X0;                \
	VZEROUPPER
