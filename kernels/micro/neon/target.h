// Whether this build has NEON kernels.
#ifndef KERNELS_MICRO_NEON_TARGET_H_
#define KERNELS_MICRO_NEON_TARGET_H_

// A 32-bit build also runs without NEON. Clang cannot switch it on for one file, so there it takes -mfpu=neon.
#if defined(__aarch64__) || defined(__ARM_NEON) || (defined(__arm__) && defined(__ARM_FP) && !defined(__clang__))
#define BNNCONV_BUILDS_NEON
#endif

#endif  // KERNELS_MICRO_NEON_TARGET_H_
