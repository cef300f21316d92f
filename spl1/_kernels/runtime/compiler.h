/* All that depends on the compiler or the system, each with a fallback in standard C11.
 *
 * The fallbacks are what MSVC compiles. The build option `-Dextensions=false` defines
 * SPL1_NO_EXTENSIONS, which selects them with any compiler, so that they can be tested anywhere.
 */
#ifndef SPL1_COMPILER_H
#define SPL1_COMPILER_H

#include <stdint.h>

#if defined(__GNUC__) && !defined(SPL1_NO_EXTENSIONS)
#define HAS_GNU_C 1
#else
#define HAS_GNU_C 0
#endif

/* CPU affinity. */
#if defined(__linux__) && !defined(SPL1_NO_EXTENSIONS)
#define HAS_LINUX 1
#else
#define HAS_LINUX 0
#endif

/* Hints. SIMD, SIMD_REDUCTION and UNROLLED stand before a `for` loop. */
#if HAS_GNU_C
#define PRAGMA(...) _Pragma(#__VA_ARGS__)
#define prefetch(address) __builtin_prefetch(address)
#else
#define PRAGMA(...)
#define prefetch(address) ((void)0)
#endif
#define SIMD PRAGMA(omp simd)
#define SIMD_REDUCTION(...) PRAGMA(omp simd reduction(__VA_ARGS__))
#define UNROLLED(count) PRAGMA(GCC unroll count)

/* VECTORISED begins the definition of a function. On x86-64 it is compiled three times: for the
 * baseline, for AVX2 with FMA and for AVX-512. The processor picks one at run time. What it calls
 * must be INLINE, to be compiled with it.
 *
 * AVX-512 is used only where there is VBMI2 too, from Ice Lake and Zen 4 on, as older processors
 * lower their clock for it. Defining SPL1_NO_AVX512 lets newer ones test the copy for AVX2.
 *
 * The build option `-Ddispatch=false` defines SPL1_ONLY_COPY as 0, 1 or 2, for the copy that the
 * building machine would pick. The compiler then drops the other two before it optimises them. */
#if HAS_GNU_C && defined(__x86_64__)
#define INLINE static inline __attribute__((always_inline))
#if defined(SPL1_ONLY_COPY)
#define has_avx2() (SPL1_ONLY_COPY >= 1)
#define has_avx512() (SPL1_ONLY_COPY == 2)
#else
#define has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#ifdef SPL1_NO_AVX512
#define has_avx512() 0
#else
#define has_avx512() (__builtin_cpu_supports("avx512vbmi2") != 0)
#endif
#endif
#define FOR_AVX2 __attribute__((target("avx2,fma"), unused))
#define FOR_AVX512 __attribute__((target("fma,avx512f,avx512vl,avx512dq,avx512bw"), unused))
#define VECTORISED(type, name, parameters, arguments)                                 \
    INLINE type name##_body parameters;                                               \
    FOR_AVX2 static type name##_avx2 parameters { return name##_body arguments; }     \
    FOR_AVX512 static type name##_avx512 parameters { return name##_body arguments; } \
    static inline type name parameters {                                              \
        if (has_avx512()) return name##_avx512 arguments;                             \
        return has_avx2() ? name##_avx2 arguments : name##_body arguments;            \
    }                                                                                 \
    INLINE type name##_body parameters
#else
#define INLINE static inline
#define has_avx2() 0
#define has_avx512() 0
#define VECTORISED(type, name, parameters, arguments) INLINE type name parameters
#endif

/* Vectors of WIDTH floats and of DOUBLES_WIDTH doubles, with C's arithmetic operators. In standard
 * C a vector is a single number, so loops must hold for any width. Vectors pass only between
 * functions that are inlined, so GCC's warning about their calling convention does not apply. */
#if HAS_GNU_C
#define WIDTH 8
#define DOUBLES_WIDTH 4
typedef float Floats __attribute__((vector_size(4 * WIDTH)));
typedef double Doubles __attribute__((vector_size(8 * DOUBLES_WIDTH)));
#else
#define WIDTH 1
#define DOUBLES_WIDTH 1
typedef float Floats;
typedef double Doubles;
#endif

#endif
