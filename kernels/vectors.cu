// Inner products, and the updates of a Krylov iteration, whose scalars stay on the device.

// Each block's share of the sum of conj(a) * b. Both arrays have the shape (size / (rows * columns),
// rows, columns) and strides of their own, in entries. A block has 2^k threads, 256 at most.
template <typename Value>
__device__ void inner(Value* sums, const Value* a, const Value* b, Index size, Index rows,
                      Index columns, Index a0, Index a1, Index a2, Index b0, Index b1, Index b2) {
    __shared__ Value shares[256];
    Value sum{};
    FOR_EACH(i, size) {
        const Index line = columns == size ? 0 : i / columns;  // Division is slow on a GPU.
        const Index plane = line < rows ? 0 : line / rows;
        const Index row = line - plane * rows, column = i - line * columns;
        sum = sum + conjugate(a[plane * a0 + row * a1 + column * a2]) *
                        b[plane * b0 + row * b1 + column * b2];
    }
    shares[threadIdx.x] = sum;
    for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) shares[threadIdx.x] = shares[threadIdx.x] + shares[threadIdx.x + half];
    }
    if (threadIdx.x == 0) sums[blockIdx.x] = shares[0];
}

// Zero once the iteration has reached roundoff or broken down, so that nothing need be read.
template <typename Real>
__device__ Real ratio(const Real* above, const Real* below, const Real* floor, Index row) {
    return above[row] > floor[row] && below[row] > 0 ? above[row] / below[row] : 0;
}

// One step along a direction, on the parts x, residual and search of `state`. Each of their rows has
// its own length.
template <typename Value, typename Real>
__device__ void descend(Value* state, const Value* direction, const Value* image,
                        const Value* inverse, const Real* above, const Real* below,
                        const Real* floor, Index size, Index columns) {
    FOR_EACH(i, size) {
        const Real length = ratio(above, below, floor, columns == size ? 0 : i / columns);
        const Value residual = state[size + i] - image[i] * length;
        state[i] = state[i] + direction[i] * length;
        state[size + i] = residual;
        state[2 * size + i] = inverse[i] * residual;
    }
}

// The next direction of conjugate gradients.
template <typename Value, typename Real>
__device__ void redirect(Value* out, const Value* search, const Value* direction, const Real* above,
                         const Real* below, const Real* floor, Index size, Index columns) {
    FOR_EACH(i, size) {
        const Real weight = ratio(above, below, floor, columns == size ? 0 : i / columns);
        out[i] = search[i] + direction[i] * weight;
    }
}

// x + c * y, with one c for each row.
template <typename Value, typename Real>
__device__ void combine(Value* out, const Value* x, const Real* c, const Value* y, Index size,
                        Index columns) {
    FOR_EACH(i, size) out[i] = x[i] + y[i] * c[i / columns];
}

#define VECTOR_KERNELS(dtype, Value, Real)                                                         \
    extern "C" __global__ void inner_##dtype(Value* sums, const Value* a, const Value* b,          \
                                             Index size, Index rows, Index columns, Index a0,      \
                                             Index a1, Index a2, Index b0, Index b1, Index b2) {   \
        inner(sums, a, b, size, rows, columns, a0, a1, a2, b0, b1, b2);                            \
    }                                                                                              \
    extern "C" __global__ void descend_##dtype(Value* state, const Value* direction,               \
                                               const Value* image, const Value* inverse,           \
                                               const Real* above, const Real* below,               \
                                               const Real* floor, Index size, Index columns) {     \
        descend(state, direction, image, inverse, above, below, floor, size, columns);             \
    }                                                                                              \
    extern "C" __global__ void redirect_##dtype(Value* out, const Value* search,                   \
                                                const Value* direction, const Real* above,         \
                                                const Real* below, const Real* floor,              \
                                                Index size, Index columns) {                       \
        redirect(out, search, direction, above, below, floor, size, columns);                      \
    }                                                                                              \
    extern "C" __global__ void combine_##dtype(Value* out, const Value* x, const Real* c,          \
                                               const Value* y, Index size, Index columns) {        \
        combine(out, x, c, y, size, columns);                                                      \
    }

FOR_EACH_TYPE(VECTOR_KERNELS)
