// OHIF's configuration for the hub's DICOMweb service. It runs before OHIF itself.
// All URLs derive from that of this script, so that a reverse proxy can add a prefix.

{
  const script = document.currentScript;
  const viewerRoot = new URL(".", script.src);
  const dicomWeb = new URL("../dicom-web", viewerRoot).href;

  window.PUBLIC_URL = `${viewerRoot.pathname}${script.dataset.build}/`;
  window.browserImportFunction = (url) => import(url);
  window.config = {
    routerBasename: viewerRoot.pathname.slice(0, -1),
    extensions: [],
    modes: [],
    showStudyList: true,
    showLoadingIndicator: true,
    showCPUFallbackMessage: true,
    showWarningMessageForCrossOrigin: false,
    strictZSpacingForVolumeViewport: true,
    groupEnabledModesFirst: true,
    maxNumberOfWebWorkers: 3,
    maxNumRequests: { interaction: 100, thumbnail: 5, prefetch: 25 },
    defaultDataSourceName: "dimsehub",
    dataSources: [
      {
        namespace: "@ohif/extension-default.dataSourcesModule.dicomweb",
        sourceName: "dimsehub",
        configuration: {
          name: "dimsehub",
          friendlyName: "dimsehub",
          qidoRoot: dicomWeb,
          wadoRoot: dicomWeb,
          wadoUriRoot: dicomWeb,
          qidoSupportsIncludeField: true,
          supportsFuzzyMatching: false,
          supportsWildcard: true,
          enableStudyLazyLoad: true,
          imageRendering: "wadors",
          thumbnailRendering: "wadors",
          bulkDataURI: { enabled: true },
        },
      },
    ],
  };

  /**
   * Add the page's Patient ID to a request that looks up a study or lists its contents.
   * OHIF identifies a study by its UID alone, but two patients can share a UID.
   */
  const withPatient = (address) => {
    const patientId = new URLSearchParams(location.search).get("PatientID");
    const url = new URL(address);
    const path = url.href.slice(dicomWeb.length).split("?")[0];
    const namesStudy = path.startsWith("/studies/") || url.searchParams.has("StudyInstanceUID");
    if (patientId === null || !namesStudy || path.includes("/instances/")) return address;
    return `${address}${url.search ? "&" : "?"}PatientID=${encodeURIComponent(patientId)}`;
  };

  // OHIF has no setting for either of these changes to its requests.
  const open = XMLHttpRequest.prototype.open;
  XMLHttpRequest.prototype.open = function (method, url, ...rest) {
    if (!String(url).startsWith(`${dicomWeb}/`)) return open.call(this, method, url, ...rest);
    const isRead = method.toUpperCase() === "GET";
    open.call(this, method, isRead ? withPatient(String(url)) : url, ...rest);
    this.setRequestHeader("Dimsehub-Page", "1"); // Without it, the session cannot store anything.
  };
}
