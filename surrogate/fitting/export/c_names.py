"""Reserved identifiers of C, which an exported function cannot take as its name.

A function with the name of one in the standard library may compile, and then replaces that one in
the whole program. So all headers count, not only the <math.h> that the exported file includes.
"""

import re

from surrogate.errors import InputError

# C89 to C23, and the words that GCC adds by default. Those with a leading _ fail the syntax.
_KEYWORDS = """
    alignas alignof auto bool break case char const constexpr continue default do double else enum
    extern false float for goto if inline int long nullptr register restrict return short signed
    sizeof static static_assert struct switch thread_local true typedef typeof typeof_unqual union
    unsigned void volatile while main asm linux unix i386
"""
# Of <math.h> and <complex.h>. Each also exists with the suffix of every floating type.
_MATH = """
    c?a?(cos|sin|tan)h? a?(cos|sin|tan)pi atan2(pi)? sincos c?exp exp(2|10) exp(2|10)?m1 c?log
    c?log10 log(2|b|1p) log(2|10)?p1 [il]logb frexp ldexp modf scalb(l?n)? cbrt [cf]abs hypot c?pow
    pow(n|r|10) rootn compoundn [cr]?sqrt erfc? [lt]?gamma ceil floor nearbyint l?l?(rint|round)
    roundeven trunc u?fromfpx? fmod remainder remquo drem copysign nan next(after|toward|up|down)
    canonicalize fdim fma f(max|min)(mag|imum(_mag)?(_num)?)? [jy][01n] finite significand signbit
    is(inf|nan) (get|set)payload(sig)? totalorder(mag)? carg cimag conj cproj creal
    [fd](32x?|64x?)?(add|sub|mul|div|fma|sqrt)
"""
_LIBRARY = r"""
    fpclassify is(finite|normal|subnormal|zero|signaling|canonical|eqsig|unordered)
    is(greater|less)(equal)? islessgreater math_errhandling signgam l?gamma[fl]?_r
    INFINITY NAN NULL EOF HUGE HUGE_VAL\w* MAXFLOAT MATH_ERR(NO|EXCEPT) FP_[A-Z0-9_]+
    M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_[24]|[12]_PI|2_SQRTPI|SQRT2|SQRT1_2)
    (float|double|size|ptrdiff|wchar|time|clock|u?int(8|16|32|64|max|ptr))_t FILE
    assert errno offsetof setjmp longjmp signal raise va_(arg|copy|end|start) setlocale localeconv
    isw?(alnum|alpha|blank|cntrl|digit|graph|lower|print|punct|space|upper|xdigit) tow?(lower|upper)
    iswctype towctrans wctype wctrans fe(clear|raise|test|hold|set|get)except(flag)?
    fe(get|set|update)(env|round|mode)
    std(in|out|err) remove rename tmpfile tmpnam f(close|flush|open|reopen|read|write|seek|tell)
    f(get|set)pos feof ferror clearerr perror rewind setv?buf v?(f|s|sn|as|d)?w?(printf|scanf)
    f?(get|put)w?[cs] (get|put)w?char ungetw?c fwide
    ato(f|i|ll?) s?rand (c|m|re|aligned_)alloc free(_sized|_aligned_sized)? abort (at_)?quick_exit
    (at)?exit getenv system bsearch qsort (l|ll|imax|u|ul|ull|umax)?abs (l|ll|imax)?div
    mbr?len mbr?to(wc|c8|c16|c32) (wc|c8|c16|c32)r?tomb mbsr?towcs wcsr?tombs mbsinit btowc wctob
    w?mem(c?cpy|move|cmp|chr|set) memset_explicit memalignment strfrom[dfl]
    (str|wcs)(n?(cpy|cat|cmp|dup|len|casecmp)|coll|xfrm|r?chr|c?spn|pbrk|str|tok|error|ftime)
    (str|wcs)to(d|f|ld|u?ll?|[iu]max) clock (diff|mk|asc|c|gm|local)?time (gm|local|asc|c)time_r
    timegm timespec_get(res)? call_once (atomic|cnd|mtx|stdc|thrd|tss)_\w+
    alloca bcmp bcopy bzero r?index ffs(l|ll|imax)? (is|to)ascii mempcpy stpn?cpy strfmon fork
    exec(l|le|lp|v|ve|vp) posix_memalign d?c?gettext (f?(putc|puts|printf|write)|putchar)_unlocked
"""
_GENERATED = r"casadi(_\w+)? CASADI_\w+ CODEGEN_PREFIX"
_RESERVED = re.compile(
    "|".join(
        [
            *f"{_KEYWORDS} {_LIBRARY} {_GENERATED}".split(),
            *(f"{name}(f|l|[fd](16|32|64|128)x?)?" for name in _MATH.split()),
        ]
    )
)


def check_c_name(name: object) -> None:
    """Raise an InputError unless `name` is free to name a function with external linkage."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name):
        raise InputError(
            f"{name!r} cannot name a C function. Start with a letter, and use only letters and "
            "digits, with single _ between them."
        )
    if _RESERVED.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a C function, since C, its standard library or the generated "
            f"code reserves it. Choose another name, such as 'surrogate_{name}'."
        )
