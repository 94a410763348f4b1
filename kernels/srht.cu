// The two passes of the sketch around cuFFT. The transform is the orthonormal DCT-II, computed
// from one FFT of the reordered input (Makhoul, 1980).
//
// Arrays are C-contiguous. Signals are rows of the FFT's input and output, which is the layout
// cuFFT takes without a copy. The loops stride over the grid, so any launch shape is right.

typedef long long Index;

// CuPy's complex header needs private include paths, and two fields are all that is used here.
template <typename Real>
struct alignas(2 * sizeof(Real)) Complex {
    Real re, im;
};

template <typename Real>
__device__ Real scaled(Real value, Real factor) {
    return value * factor;
}

template <typename Real>
__device__ Complex<Real> scaled(Complex<Real> value, Real factor) {
    return {value.re * factor, value.im * factor};
}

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

#define FOR_EACH(i, count)                                                   \
    for (Index i = (Index)blockIdx.x * blockDim.x + threadIdx.x; i < (count); \
         i += (Index)gridDim.x * blockDim.x)

// Signs, zero padding and reordering: columns of block (rows, width) to signals (width, length).
// Even rows come first, then odd rows backwards. signs is in the order of the signal.
template <typename Value, typename Real>
__device__ void scramble(Value* signals, const Value* block, const Real* signs, Index rows,
                         Index width, Index length) {
    FOR_EACH(i, width * length) {
        const Index column = i / length, position = i % length;
        const Index row = 2 * position < length ? 2 * position : 2 * (length - position) - 1;
        signals[i] = row < rows ? scaled(block[row * width + column], signs[position]) : Value{};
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

#define INSTANTIATE(dtype, Value, Real)                                                         \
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

INSTANTIATE(float32, float, float)
INSTANTIATE(float64, double, double)
INSTANTIATE(complex64, Complex<float>, float)
INSTANTIATE(complex128, Complex<double>, double)
