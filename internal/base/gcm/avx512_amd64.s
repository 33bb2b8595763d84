//go:build !purego

// The path with four blocks to a vector.

#include "go_asm.h"
#include "textflag.h"

#define WIDTH     64
#define LOG_WIDTH 6

#define V0      Z0
#define V1      Z1
#define V2      Z2
#define V3      Z3
#define V4      Z4
#define V5      Z5
#define V6      Z6
#define V7      Z7
#define TEMP    Z8
#define COUNTER Z9
#define LO      Z10
#define MID     Z11
#define HI      Z12
#define SUM     Z13
#define BY      Z14
#define REVERSE Z15

#define MOVE      VMOVDQU64
#define XOR       VPXORQ
#define BROADCAST VBROADCASTI32X4

// Each count grows by this from one vector to the next.
DATA lanes<>+0(SB)/4, $4
DATA lanes<>+16(SB)/4, $4
DATA lanes<>+32(SB)/4, $4
DATA lanes<>+48(SB)/4, $4
GLOBL lanes<>(SB), RODATA|NOPTR, $64

#define SPREAD_X0(v) VSHUFI64X2 $0, Z0, Z0, v

// The other lanes of Z0 are zero, and so will those of v be.
#define X0_TO_LAST_LANE(v) VSHUFI64X2 $0x15, Z0, Z0, v

#define ADD_LANES_OF_HI_TO_X0 \
	VEXTRACTI64X4 $1, HI, Y0;  \
	VPXOR         Y12, Y0, Y0; \
	VEXTRACTI128  $1, Y0, X1;  \
	VPXOR         X1, X0, X0

// LAST_VECTOR does the LEFT bytes that remain, and leaves their ciphertext in SUM,
// padded with zeros.
#define LAST_VECTOR(direction) \
	MOVQ       $-1, DI;            \
	BZHIQ      LEFT, DI, DI;       \
	KMOVQ      DI, K1;             \
	VMOVDQU8.Z (TEXT_AT), K1, SUM; \
	VMOVDQU8.Z V0, K1, V0;         \
	direction;                     \
	VMOVDQU8   V0, K1, (TEXT_AT)

#include "crypt_amd64.h"

TEXT ·sealAVX512(SB), NOSPLIT, $16-8
	MOVQ j+0(FP), JOB
	SEAL
	RET

TEXT ·openAVX512(SB), NOSPLIT, $16-9
	MOVQ  j+0(FP), JOB
	OPEN
	SETEQ ret+8(FP)
	RET
