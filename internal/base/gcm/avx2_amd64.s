//go:build !purego

// The path with two blocks to a vector. It runs on CPUs without AVX-512, so it
// must use no register above 15, nor anything else that needs the EVEX encoding.

#include "go_asm.h"
#include "textflag.h"

#define WIDTH     32
#define LOG_WIDTH 5

#define V0      Y0
#define V1      Y1
#define V2      Y2
#define V3      Y3
#define V4      Y4
#define V5      Y5
#define V6      Y6
#define V7      Y7
#define TEMP    Y8
#define COUNTER Y9
#define LO      Y10
#define MID     Y11
#define HI      Y12
#define SUM     Y13
#define BY      Y14
#define REVERSE Y15

#define MOVE      VMOVDQU
#define XOR       VPXOR
#define BROADCAST VBROADCASTI128

// Each count grows by this from one vector to the next.
DATA lanes<>+0(SB)/4, $2
DATA lanes<>+16(SB)/4, $2
GLOBL lanes<>(SB), RODATA|NOPTR, $32

// The vector that starts n bytes before the middle of this selects n bytes.
DATA masks<>+0(SB)/8, $-1
DATA masks<>+8(SB)/8, $-1
DATA masks<>+16(SB)/8, $-1
DATA masks<>+24(SB)/8, $-1
GLOBL masks<>(SB), RODATA|NOPTR, $64

#define SPREAD_X0(v) VINSERTI128 $1, X0, Y0, v

// The first lane of v is zeroed.
#define X0_TO_LAST_LANE(v) VPERM2I128 $0x08, Y0, Y0, v

#define ADD_LANES_OF_HI_TO_X0 \
	VEXTRACTI128 $1, HI, X0; \
	VPXOR        X12, X0, X0

// LAST_VECTOR does the LEFT bytes that remain, and leaves their ciphertext in SUM,
// padded with zeros. It loads and stores whole blocks. What it takes beyond the
// text is part of the tag, and is written back as it was.
#define LAST_VECTOR(direction) \
	LEAQ    masks<>+32(SB), DI; \
	SUBQ    LEFT, DI;           \
	VPAND   (DI), V0, V0;       \
	CMPQ    LEFT, $16;          \
	JA      twoBlocks;          \
	VMOVDQU (TEXT_AT), X13;     \
	direction;                  \
	VMOVDQU X0, (TEXT_AT);      \
	JMP     stored;             \
twoBlocks:                      \
	VMOVDQU (TEXT_AT), SUM;     \
	direction;                  \
	VMOVDQU V0, (TEXT_AT);      \
stored:                         \
	VPAND   (DI), SUM, SUM

#include "crypt_amd64.h"

TEXT ·sealAVX2(SB), NOSPLIT, $16-8
	MOVQ j+0(FP), JOB
	SEAL
	RET

TEXT ·openAVX2(SB), NOSPLIT, $16-9
	MOVQ  j+0(FP), JOB
	OPEN
	SETEQ ret+8(FP)
	RET
