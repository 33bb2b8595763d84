//go:build !purego && !race

#include "go_asm.h"
#include "textflag.h"

#define W     DI
#define SLOTS SI
#define J     R8
#define LEFT  R9
#define I     R10 // the number of the look-up
#define SLOT  AX
#define KEY   BX
#define NODE  DX

// func step(t *trie, w *walk, n uint) (left uint)
TEXT ·step(SB), NOSPLIT, $0-32
	MOVQ t+0(FP), AX
	MOVQ w+8(FP), W
	MOVQ n+16(FP), R12
	MOVQ trie_slots(AX), SLOTS
	MOVQ trie_keys(AX), R13
	XORL J, J
	XORL LEFT, LEFT
	JMP  test

loop:
	MOVBLZX walk_going(W)(J*1), I
	MOVQ    walk_next(W)(J*8), SLOT
	MOVQ    (SLOT), SLOT

	// An answer replaces the best so far.
	MOVQ    SLOT, CX
	SHRQ    $const_answerAt, CX
	CMOVLEQ walk_best(W)(I*4), CX
	MOVL    CX, walk_best(W)(I*4)

	// This is link.pick, with the slot's address in R11.
	XORL KEY, KEY
	BTL  $6, SLOT
	ADCQ I, KEY
	ADDQ I, KEY
	MOVQ walk_addrs(W)(KEY*8), KEY
	MOVL SLOT, CX
	ANDL $const_lastUpper, CX
	SHRQ CX, KEY
	MOVQ SLOT, NODE
	SHRQ $(const_nodeAt-const_stride), NODE
	ANDL $((const_maxNodes-1)*const_fanOut), NODE
	MOVL KEY, CX
	ANDL $(const_fanOut-1), CX
	ADDL NODE, CX
	LEAQ (SLOTS)(CX*8), R11
	SHRQ $const_stride, KEY

	PREFETCHT0 (R11)
	TESTB      $const_far, SLOT
	JNE        far

near:
	// This is link.follows. The difference is 0 only if the look-up goes on.
	MOVB I, walk_going(W)(LEFT*1)
	MOVQ R11, walk_next(W)(LEFT*8)
	SHLL $const_checkAt, KEY
	ORL  $const_linked, KEY
	XORL SLOT, KEY
	ANDL $(((1<<const_checkBits)-1)<<const_checkAt|const_linked), KEY
	CMPL KEY, $1
	ADCQ $0, LEFT

next:
	INCQ J

test:
	CMPQ J, R12
	JCS  loop
	MOVQ LEFT, left+24(FP)
	RET

far:
	SHRL $const_stride, NODE
	CMPQ KEY, (R13)(NODE*8)
	JEQ  near
	JMP  next
