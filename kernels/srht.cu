// The two passes of the sketch around cuFFT. The transform is the orthonormal DCT-II, computed
// from one FFT of the reordered input (Makhoul, 1980).
//
// Arrays are C-contiguous. Signals are rows of the FFT's input and output, which is the layout
// cuFFT takes without a copy.

// A real signal: only half of the spectrum is stored, and the rest is its conjugate.
template <typename Real>
__device__ void coefficient(Real& out, const Complex<Real>* spectra, Index signal, Index k,
                            Index length, Complex<Real> twiddle) {
    const bool is_stored = 2 * k <= length;
    const Complex<Real> v = spectra[signal * (length / 2 + 1) + (is_stored ? k : length - k)];
    out = twiddle.re * v.re - twiddle.im * (is_stored ? v.im : -v.im);
}

// A complex signal: (twiddle V[k] + conj(twiddle) V[-k]) / 2.
template <typename Real>
__device__ void coefficient(Complex<Real>& out, const Complex<Real>* spectra, Index signal, Index k,
                            Index length, Complex<Real> twiddle) {
    const Complex<Real> v = spectra[signal * length + k];
    const Complex<Real> w = spectra[signal * length + (length - k) % length];
    out.re = (twiddle.re * (v.re + w.re) - twiddle.im * (v.im - w.im)) / 2;
    out.im = (twiddle.re * (v.im + w.im) + twiddle.im * (v.re - w.re)) / 2;
}

// Signs, zero padding and reordering: columns of block (rows, width) to signals (width, length).
// Even rows come first, then odd rows backwards. signs is in the order of the signal.
template <typename Value, typename Real>
__device__ void scramble(Value* signals, const Value* block, const Real* signs, Index rows,
                         Index width, Index length) {
    FOR_EACH(i, width * length) {
        const Index column = i / length, position = i % length;
        const Index row = 2 * position < length ? 2 * position : 2 * (length - position) - 1;
        signals[i] = row < rows ? block[row * width + column] * signs[position] : Value{};
    }
}

// Twiddle, sampling and scaling, on the sampled rows only: spectra to sketch (size, width).
// The twiddles carry the scale.
template <typename Value, typename Real>
__device__ void sample(Value* sketch, const Complex<Real>* spectra, const Index* sampled,
                       const Complex<Real>* twiddles, Index size, Index width, Index length) {
    FOR_EACH(i, size * width) {
        const Index row = i / width;
        coefficient(sketch[i], spectra, i % width, sampled[row], length, twiddles[row]);
    }
}

#define SKETCH_KERNELS(dtype, Value, Real)                                                       \
    extern "C" __global__ void scramble_##dtype(Value* signals, const Value* block,             \
                                                const Real* signs, Index rows, Index width,     \
                                                Index length) {                                 \
        scramble(signals, block, signs, rows, width, length);                                   \
    }                                                                                           \
    extern "C" __global__ void sample_##dtype(Value* sketch, const Complex<Real>* spectra,      \
                                              const Index* sampled,                             \
                                              const Complex<Real>* twiddles, Index size,        \
                                              Index width, Index length) {                      \
        sample(sketch, spectra, sampled, twiddles, size, width, length);                        \
    }

FOR_EACH_TYPE(SKETCH_KERNELS)
