// What the kernels share. This text is put before each source file.

typedef long long Index;

// CuPy's complex header needs private include paths, and little of it is used here.
template <typename Real>
struct alignas(2 * sizeof(Real)) Complex {
    Real re, im;

    __device__ Complex operator+(Complex z) const { return {re + z.re, im + z.im}; }
    __device__ Complex operator-(Complex z) const { return {re - z.re, im - z.im}; }
    __device__ Complex operator*(Real x) const { return {re * x, im * x}; }
    __device__ Complex operator*(Complex z) const {
        return {re * z.re - im * z.im, re * z.im + im * z.re};
    }
};

template <typename Real>
__device__ Real conjugate(Real x) {
    return x;
}

template <typename Real>
__device__ Complex<Real> conjugate(Complex<Real> z) {
    return {z.re, -z.im};
}

// The loops stride over the grid, so any number of blocks is right.
#define FOR_EACH(i, count)                                                   \
    for (Index i = (Index)blockIdx.x * blockDim.x + threadIdx.x; i < (count); \
         i += (Index)gridDim.x * blockDim.x)

#define FOR_EACH_TYPE(KERNELS)                \
    KERNELS(float32, float, float)            \
    KERNELS(float64, double, double)          \
    KERNELS(complex64, Complex<float>, float) \
    KERNELS(complex128, Complex<double>, double)
