//! The decompressors. No other file uses a compression crate, and only the module `c_libraries` uses C code.

use std::io::{self, BufReader, Read};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compression {
    Gzip,
    Xz,
    Zstd,
    Bzip2,
}

impl Compression {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
        }
    }

    /// Every decoder continues after the first member or frame, because parallel compressors write many.
    pub fn decoder(self, compressed: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
        let compressed = BufReader::with_capacity(128 << 10, compressed);
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(compressed)),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(compressed)),
            Self::Xz => c_libraries::xz_decoder(compressed)?,
            Self::Zstd => c_libraries::zstd_decoder(compressed, true)?,
        })
    }
}

/// Whether `compressed` decompresses to a whole qcow2 cluster. The compression is either zstd or raw deflate.
pub fn is_complete_qcow2_cluster(compressed: &[u8], is_zstd: bool, cluster_len: usize) -> bool {
    let cluster = &mut vec![0; cluster_len];
    match is_zstd {
        true => c_libraries::zstd_decoder(compressed, false)
            .and_then(|mut decoder| decoder.read_exact(cluster))
            .is_ok(),
        false => flate2::read::DeflateDecoder::new(compressed).read_exact(cluster).is_ok(),
    }
}

#[cfg(feature = "compression")]
mod c_libraries {
    use std::io::{self, BufRead, Read};

    use liblzma::stream::{CONCATENATED, Stream};

    pub fn xz_decoder(compressed: impl BufRead + 'static) -> io::Result<Box<dyn Read>> {
        let stream = Stream::new_stream_decoder(u64::MAX, CONCATENATED)?;
        Ok(Box::new(liblzma::bufread::XzDecoder::new_stream(compressed, stream)))
    }

    /// With `long_window`, the decoder accepts the largest window that `zstd --long` writes.
    pub fn zstd_decoder<'a>(
        compressed: impl BufRead + 'a,
        long_window: bool,
    ) -> io::Result<Box<dyn Read + 'a>> {
        let mut decoder = zstd::Decoder::with_buffer(compressed)?;
        if long_window {
            decoder.window_log_max(if usize::BITS < 64 { 30 } else { 31 })?;
        }
        Ok(Box::new(decoder))
    }
}

#[cfg(not(feature = "compression"))]
mod c_libraries {
    use std::io::{self, ErrorKind, Read};

    const MESSAGE: &str =
        "this build of sassd lacks the `compression` feature; decompress the file first";

    pub fn xz_decoder(_: impl Read) -> io::Result<Box<dyn Read>> {
        Err(io::Error::new(ErrorKind::Unsupported, MESSAGE))
    }

    pub fn zstd_decoder(_: impl Read, _long_window: bool) -> io::Result<Box<dyn Read>> {
        Err(io::Error::new(ErrorKind::Unsupported, MESSAGE))
    }
}
