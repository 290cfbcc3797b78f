// A real-valued layer with random constants, for its test and its benchmark.
#ifndef KERNELS_OPS_REAL_CONV_TESTING_H_
#define KERNELS_OPS_REAL_CONV_TESTING_H_

#include "kernels/ops/ops_testing.h"
#include "kernels/ops/real_conv.h"

namespace bnnconv::testing {

// For inputs of up to 128, it gives values of about 100.
struct RealLayer {
  RealLayer(const RealConvParams& shape, bool has_int8_filter, Random& random) : params(shape) {
    const int outputs = params.outputs;
    const int depth = params.window.kernel_height * params.window.kernel_width * params.channels / params.groups;
    bytes = Random::Fill<int8_t>(outputs * depth, [&] { return random.Between(-128, 127); });
    floats.assign(bytes.begin(), bytes.end());
    for (float& weight : floats) weight += has_int8_filter ? 0 : random.Real(0.5F);
    multiplier =
        Random::Fill<float>(outputs, [&] { return random.Real(0.02F / std::sqrt(static_cast<float>(depth))); });
    offset = Random::Fill<float>(outputs, [&] { return random.Real(50); });
    if (params.output_type == DataType::kBits) {
      thresholds = Random::Fill<float>(outputs, [&] { return random.Real(50); });
      flip = Random::Fill<int32_t>(random.OneIn(2) ? WordsFor(outputs) : 0, [&] { return random.Word(); });
    } else if (random.OneIn(2)) {
      low = Random::Fill<float>(outputs, [&] { return random.Real(100) - 100; });
      high = Random::Fill<float>(outputs, [&] { return random.Real(100) + 100; });
    }
    has_int8_filter ? void(params.int8_filter = SpanOf(bytes)) : void(params.float_filter = SpanOf(floats));
    params.affine = {SpanOf(multiplier), SpanOf(offset), SpanOf(low), SpanOf(high)};
    params.thresholds = SpanOf(thresholds);
    params.flip = SpanOf(flip);
  }
  RealLayer(const RealLayer&) = delete;
  RealLayer& operator=(const RealLayer&) = delete;

  Tensor Input(size_t pixels, Random& random) const {
    const bool is_whole = params.input_type == DataType::kInt8;
    return {params.input_type, params.channels, Random::Fill<float>(pixels * params.channels, [&] {
              return is_whole ? static_cast<float>(random.Between(-128, 127)) : random.Real(128);
            })};
  }

  RealConvParams params;
  std::vector<int8_t> bytes;
  std::vector<float> floats, multiplier, offset, low, high, thresholds;
  std::vector<int32_t> flip;
};

}  // namespace bnnconv::testing

#endif  // KERNELS_OPS_REAL_CONV_TESTING_H_
