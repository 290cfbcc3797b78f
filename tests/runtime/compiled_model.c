/* Runs MODEL in LiteRT's CompiledModel, from INPUT.raw to OUTPUT.raw. It knows nothing of bnnconv.
 *
 * The wheel has LiteRT's library and none of its headers, so these are the calls that it makes. */
#include <stdio.h>
#include <stdlib.h>

typedef void* Handle;
typedef struct {
  int opaque[32];
} TensorType;

int LiteRtCreateEnvironment(int options, const void* option, Handle* environment);
int LiteRtCreateModelFromFile(Handle environment, const char* path, Handle* model);
int LiteRtCreateOptions(Handle* options);
int LiteRtSetOptionsHardwareAccelerators(Handle options, int hardware);
int LiteRtCreateCompiledModel(Handle environment, Handle model, Handle options, Handle* compiled);
int LiteRtGetModelSignature(Handle model, size_t index, Handle* signature);
int LiteRtGetSignatureInputTensorByIndex(Handle signature, size_t index, Handle* tensor);
int LiteRtGetRankedTensorType(Handle tensor, TensorType* type);
int LiteRtCreateTensorBufferFromHostMemory(const TensorType* type, void* data, size_t bytes, void* release, Handle* to);
int LiteRtRunCompiledModel(Handle compiled, size_t signature, size_t inputs, Handle* in, size_t outputs, Handle* out);
void LiteRtDestroyCompiledModel(Handle compiled);
void LiteRtDestroyEnvironment(Handle environment);

#define CHECK(call) \
  if (call) return fputs("failed: " #call "\n", stderr), 1

int main(int argc, char** argv) {
  enum { kCpu = 1 };
  static _Alignas(64) char input[1 << 16], output[1 << 16];
  CHECK(argc != 4);
  const size_t bytes = fread(input, 1, sizeof input, fopen(argv[2], "rb"));

  Handle environment, model, options, compiled, signature, tensor, in, out;
  TensorType type; /* of the output too */
  CHECK(LiteRtCreateEnvironment(0, NULL, &environment));
  CHECK(LiteRtCreateModelFromFile(environment, argv[1], &model));
  CHECK(LiteRtCreateOptions(&options) || LiteRtSetOptionsHardwareAccelerators(options, kCpu));
  CHECK(LiteRtCreateCompiledModel(environment, model, options, &compiled));
  CHECK(LiteRtGetModelSignature(model, 0, &signature) || LiteRtGetSignatureInputTensorByIndex(signature, 0, &tensor));
  CHECK(LiteRtGetRankedTensorType(tensor, &type));
  CHECK(LiteRtCreateTensorBufferFromHostMemory(&type, input, sizeof input, NULL, &in));
  CHECK(LiteRtCreateTensorBufferFromHostMemory(&type, output, sizeof output, NULL, &out));
  CHECK(LiteRtRunCompiledModel(compiled, 0, 1, &in, 1, &out));
  LiteRtDestroyCompiledModel(compiled);
  LiteRtDestroyEnvironment(environment);
  return fwrite(output, 1, bytes, fopen(argv[3], "wb")) != bytes;
}
