// Runs a converted model on one raw input, and prints the class with the highest score.
//
//   ./classify model.tflite input.raw
//
// NumPy's `tofile` writes such an input. The model's output must be float32. docs/deploying.md says how to build this.
#include <algorithm>
#include <fstream>
#include <iostream>
#include <iterator>
#include <memory>
#include <vector>

#include "bnnconv.h"
#include "tensorflow/lite/c/c_api.h"

namespace {

template <class T>
std::unique_ptr<T, void (*)(T*)> Own(T* object, void (*destroy)(T*)) {
  return {object, destroy};
}

int Fail(const char* message) {
  std::cerr << message << '\n';
  return 1;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return Fail("usage: classify MODEL.tflite INPUT.raw");
  const auto model = Own(TfLiteModelCreateFromFile(argv[1]), TfLiteModelDelete);
  if (!model) return Fail("cannot read the model");

  // The delegate comes first, since it must outlive the interpreter.
  const auto report = [](const char* message) { Fail(message); };
  const auto delegate = Own(tflite_plugin_create_delegate(nullptr, nullptr, 0, report), tflite_plugin_destroy_delegate);
  if (!delegate) return 1;
  const auto options = Own(TfLiteInterpreterOptionsCreate(), TfLiteInterpreterOptionsDelete);
  TfLiteInterpreterOptionsAddDelegate(options.get(), delegate.get());
  TfLiteInterpreterOptionsSetNumThreads(options.get(), 4);
  const auto interpreter = Own(TfLiteInterpreterCreate(model.get(), options.get()), TfLiteInterpreterDelete);
  if (!interpreter || TfLiteInterpreterAllocateTensors(interpreter.get()) != kTfLiteOk)
    return Fail("cannot run the model");

  std::ifstream file(argv[2], std::ios::binary);
  const std::vector<char> input(std::istreambuf_iterator<char>(file), {});
  TfLiteTensor* input_tensor = TfLiteInterpreterGetInputTensor(interpreter.get(), 0);
  if (TfLiteTensorCopyFromBuffer(input_tensor, input.data(), input.size()) != kTfLiteOk) {
    return Fail("the input is missing, or is not the size that the model takes");
  }
  if (TfLiteInterpreterInvoke(interpreter.get()) != kTfLiteOk) return Fail("the model failed");

  const TfLiteTensor* output = TfLiteInterpreterGetOutputTensor(interpreter.get(), 0);
  if (TfLiteTensorType(output) != kTfLiteFloat32) return Fail("the model's output is not float32");
  const auto* scores = static_cast<const float*>(TfLiteTensorData(output));
  const float* best = std::max_element(scores, scores + TfLiteTensorByteSize(output) / sizeof(float));
  std::cout << "class " << best - scores << ", on " << bnnconv_isa() << " kernels\n";
}
