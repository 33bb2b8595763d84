//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define SLICE_BYTES 24

// A lane's register has eight times the number of its node in the level at AX.
// STEP counts the node's keys that are less than the lane's, and goes to that
// child. The mask has two bits for each 32-bit key, and four for each 64-bit key.
#define STEP(GREATER, shift, scale, key, at) \
	GREATER   (AX)(at*8), key, Y4; \
	GREATER   32(AX)(at*8), key, Y5; \
	VPACKSSDW Y5, Y4, Y4; \
	VPMOVMSKB Y4, BX; \
	POPCNTL   BX, BX; \
	SHLL      $shift, at; \
	LEAL      (at)(BX*scale), at

#define FOUND(lane, at) \
	SHRL $1, at; \
	MOVL (DX)(at*1), BX; \
	MOVL BX, (lane*probe__size+probe_sets)(DI)(R15*4)

// SEARCH takes the levels in R12 and their number in R13, the ranges' sets in DX,
// the field in R15, and the probes in DI and their number in CX.
#define SEARCH(BROADCAST, GREATER, shift, scale) \
	IMULQ $SLICE_BYTES, R13; \
	ADDQ  R12, R13; \
group: \
	BROADCAST (0*probe__size+probe_keys)(DI)(R15*8), Y0; \
	BROADCAST (1*probe__size+probe_keys)(DI)(R15*8), Y1; \
	BROADCAST (2*probe__size+probe_keys)(DI)(R15*8), Y2; \
	BROADCAST (3*probe__size+probe_keys)(DI)(R15*8), Y3; \
	XORL R8, R8; \
	XORL R9, R9; \
	XORL R10, R10; \
	XORL R11, R11; \
	MOVQ R12, SI; \
	CMPQ SI, R13; \
	JEQ  bottom; \
level: \
	MOVQ (SI), AX; \
	STEP(GREATER, shift, scale, Y0, R8); \
	STEP(GREATER, shift, scale, Y1, R9); \
	STEP(GREATER, shift, scale, Y2, R10); \
	STEP(GREATER, shift, scale, Y3, R11); \
	ADDQ $SLICE_BYTES, SI; \
	CMPQ SI, R13; \
	JNE  level; \
bottom: \
	FOUND(0, R8); \
	FOUND(1, R9); \
	FOUND(2, R10); \
	FOUND(3, R11); \
	ADDQ $(const_lanes*probe__size), DI; \
	SUBQ $const_lanes, CX; \
	JGT  group; \
	VZEROUPPER

// func search32AVX2(levels [][]int32, found *set, f field, probes []probe)
TEXT ·search32AVX2(SB), NOSPLIT, $0-64
	MOVQ levels_base+0(FP), R12
	MOVQ levels_len+8(FP), R13
	MOVQ found+24(FP), DX
	MOVQ f+32(FP), R15
	MOVQ probes_base+40(FP), DI
	MOVQ probes_len+48(FP), CX
	SEARCH(VPBROADCASTD, VPCMPGTD, 4, 4)
	RET

// func search64AVX2(levels [][]int64, found *set, f field, probes []probe)
TEXT ·search64AVX2(SB), NOSPLIT, $0-64
	MOVQ levels_base+0(FP), R12
	MOVQ levels_len+8(FP), R13
	MOVQ found+24(FP), DX
	MOVQ f+32(FP), R15
	MOVQ probes_base+40(FP), DI
	MOVQ probes_len+48(FP), CX
	SEARCH(VPBROADCASTQ, VPCMPGTQ, 3, 2)
	RET
