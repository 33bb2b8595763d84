//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// The field's macros work here on one block at a time.
#define SUM  X0
#define BY   X1
#define LO   X2
#define MID  X3
#define HI   X4
#define TEMP X5
#define XOR  VPXOR
#include "field_amd64.h"

// With four equal columns ShiftRows changes nothing, so a last round under a key
// of zero is SubBytes alone.
TEXT ·subWord(SB), NOSPLIT, $0-12
	MOVL        w+0(FP), AX
	VMOVD       AX, X0
	VPSHUFD     $0, X0, X0
	VPXOR       X1, X1, X1
	VAESENCLAST X1, X0, X0
	VMOVD       X0, AX
	MOVL        AX, ret+8(FP)
	RET

TEXT ·encryptZero(SB), NOSPLIT, $0-24
	MOVQ    s+0(FP), AX
	VMOVDQU schedule_rounds(AX), X0
	MOVQ    $16, CX
	CMPB    aes256+8(FP), $0
	JNE     round
	MOVQ    $(5*16), CX

round:
	VAESENC     schedule_rounds(AX)(CX*1), X0, X0
	ADDQ        $16, CX
	CMPQ        CX, $(14*16)
	JB          round
	VAESENCLAST schedule_rounds(AX)(CX*1), X0, X0
	MOVQ        out+16(FP), AX
	VMOVDQU     X0, (AX)
	RET

TEXT ·multiply(SB), NOSPLIT, $0-16
	MOVQ    a+0(FP), AX
	MOVQ    b+8(FP), BX
	VMOVDQU (AX), SUM
	VMOVDQU (BX), BY
	MULTIPLY
	REDUCE
	VMOVDQU HI, (AX)
	RET

TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVQ       s+0(FP), AX
	PREFETCHT0 448(AX)
	PREFETCHT0 384(AX)
	PREFETCHT0 320(AX)
	PREFETCHT0 256(AX)
	PREFETCHT0 192(AX)
	PREFETCHT0 128(AX)
	PREFETCHT0 64(AX)
	PREFETCHT0 (AX)
	RET
