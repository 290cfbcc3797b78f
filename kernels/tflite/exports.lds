/* Hidden visibility alone would still export the standard library's templates. */
{
  global: bnnconv_*; tflite_plugin_*; LiteRtAccelerator*;
  local: *;
};
