import java.io.FileInputStream;
import java.net.InetSocketAddress;
import java.net.ProxySelector;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;
import javax.net.ssl.X509TrustManager;
import okhttp3.OkHttpClient;
import okhttp3.Protocol;
import okhttp3.Request;

/** Fetch HttpClient|OkHttp PROXY_PORT CA URL: prints the version, status, Cache-Status and body. */
public class Fetch {
  public static void main(String[] args) throws Exception {
    var proxy = ProxySelector.of(new InetSocketAddress("127.0.0.1", Integer.parseInt(args[1])));
    var trust = trusting(args[2]);
    var tls = SSLContext.getInstance("TLS");
    tls.init(null, new X509TrustManager[] {trust}, null);

    if (args[0].equals("OkHttp")) {
      var client =
          new OkHttpClient.Builder()
              .proxySelector(proxy)
              .sslSocketFactory(tls.getSocketFactory(), trust)
              .build();
      var reply = client.newCall(new Request.Builder().url(args[3]).build()).execute();
      boolean http2 = reply.protocol() == Protocol.HTTP_2;
      show(http2, reply.code(), reply.header("Cache-Status"), reply.body().string());
    } else {
      var client = HttpClient.newBuilder().proxy(proxy).sslContext(tls).build();
      var request = HttpRequest.newBuilder(URI.create(args[3])).build();
      var reply = client.send(request, HttpResponse.BodyHandlers.ofString());
      boolean http2 = reply.version() == HttpClient.Version.HTTP_2;
      var cacheStatus = reply.headers().firstValue("Cache-Status").orElse("");
      show(http2, reply.statusCode(), cacheStatus, reply.body());
    }
    // OkHttp's reader thread would keep the program alive.
    System.exit(0);
  }

  private static X509TrustManager trusting(String path) throws Exception {
    var roots = KeyStore.getInstance(KeyStore.getDefaultType());
    roots.load(null);
    try (var pem = new FileInputStream(path)) {
      var ca = CertificateFactory.getInstance("X.509").generateCertificate(pem);
      roots.setCertificateEntry("pannier", ca);
    }
    var factory = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
    factory.init(roots);
    return (X509TrustManager) factory.getTrustManagers()[0];
  }

  private static void show(boolean http2, int status, String cacheStatus, String body) {
    System.out.printf("%s%n%d%n%s%n%s%n", http2 ? "2" : "1.1", status, cacheStatus, body);
  }
}
