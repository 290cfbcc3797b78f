/* Prints the instruction set in use, and the name of each op that the library can register. */
#include <stdio.h>

#include "bnnconv.h"

static void report(const char* message) { fprintf(stderr, "%s\n", message); }

int main(void) {
  struct TfLiteDelegate* delegate = tflite_plugin_create_delegate(NULL, NULL, 0, report);
  if (!delegate) return 1;
  puts(bnnconv_isa());
  for (size_t i = 0; bnnconv_op_registration(bnnconv_op_name(i)); ++i) puts(bnnconv_op_name(i));
  tflite_plugin_destroy_delegate(delegate);
  return 0;
}
