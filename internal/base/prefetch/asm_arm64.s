#include "textflag.h"

TEXT ·write(SB), NOSPLIT, $0-16
	MOVD pointers+0(FP), R0
	MOVD n+8(FP), R1

loop:
	CBZ    R1, done
	MOVD.P 8(R0), R2
	PRFM   (R2), PSTL1KEEP
	SUB    $1, R1
	B      loop

done:
	RET

TEXT ·writeRange(SB), NOSPLIT, $0-16
	MOVD start+0(FP), R0
	MOVD bytes+8(FP), R1
	ADD  R0, R1
	AND  $-64, R0

loop:
	CMP  R1, R0
	BHS  done
	PRFM (R0), PSTL1KEEP
	ADD  $64, R0
	B    loop

done:
	RET
